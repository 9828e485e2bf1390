//! Finding the integers that the parser has rounded. It gives them as floats, so only the text can tell.

use super::{Json, Primitive};

/// Marks the numbers of `json` that are not what `text`, from which it was parsed, spells.
pub fn mark(json: &mut Json, text: &[u8]) {
    if numbers(text).any(is_rounded) {
        mark_each(json, &mut numbers(text));
    }
}

fn mark_each<'a>(json: &mut Json, numbers: &mut impl Iterator<Item = &'a [u8]>) {
    match json {
        Json::Primitive(Primitive::Integer(_) | Primitive::Float(_)) => {
            if numbers.next().is_some_and(is_rounded) {
                *json = Json::Inexact;
            }
        }
        Json::Array(items) => items.iter_mut().for_each(|item| mark_each(item, numbers)),
        Json::Object(fields) => fields.iter_mut().for_each(|(_, value)| mark_each(value, numbers)),
        Json::Primitive(_) | Json::Inexact => {}
    }
}

/// JavaScript writes floats of up to 21 digits as integers. Each float has one such spelling, so no two of them collapse.
fn is_rounded(number: &[u8]) -> bool {
    const SAFE_DIGITS: usize = 18;
    let Some(text) = str::from_utf8(number).ok().filter(|text| text.len() > SAFE_DIGITS) else { return false };
    let is_float = text.contains(['.', 'e', 'E']);
    let fits = text.parse::<i64>().is_ok() || text.parse::<u64>().is_ok();
    !is_float && !fits && text.parse().is_ok_and(|float: f64| !is_kept(float, text))
}

fn is_kept(float: f64, text: &str) -> bool {
    const MOST_DIGITS: usize = 21;
    let is_float = matches!(Primitive::number(float), Primitive::Float(_));
    is_float && text.trim_start_matches('-').len() <= MOST_DIGITS && float.to_string() == text
}

/// The numbers in valid JSON, in order.
fn numbers(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        loop {
            match rest {
                [] => return None,
                [b'"', inside @ ..] => rest = after_string(inside),
                [b'-' | b'0'..=b'9', ..] => {
                    let length =
                        rest.iter().take_while(|byte| byte.is_ascii_digit() || b"+-.eE".contains(byte)).count();
                    return rest.split_off(..length);
                }
                [_, later @ ..] => rest = later,
            }
        }
    })
}

fn after_string(mut inside: &[u8]) -> &[u8] {
    loop {
        match inside {
            [] => return inside,
            [b'"', after @ ..] => return after,
            [b'\\', _, later @ ..] | [_, later @ ..] => inside = later,
        }
    }
}
