//! The spellings of a float that C's `strtod` reads, NaN aside, for floats of any width.

use rustc_apfloat::{Float, Round};

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Infinity,
    Decimal,
    Hex { has_exponent: bool },
}

/// Text that spells a float.
#[derive(Clone, Copy)]
pub struct Literal<'a> {
    text: &'a str,
    form: Form,
    /// Every digit before the exponent is a zero.
    zero: bool,
}

impl<'a> Literal<'a> {
    pub fn read(text: &'a [u8]) -> Option<Self> {
        let unsigned = strip_sign(text);
        let (form, zero) = match unsigned {
            [b'0', b'x' | b'X', rest @ ..] => {
                let (zero, has_exponent) = read_digits(rest, u8::is_ascii_hexdigit, b'p')?;
                (Form::Hex { has_exponent }, zero)
            }
            word if word.eq_ignore_ascii_case(b"inf") || word.eq_ignore_ascii_case(b"infinity") => {
                (Form::Infinity, false)
            }
            _ => (Form::Decimal, read_digits(unsigned, u8::is_ascii_digit, b'e')?.0),
        };
        Some(Self { text: str::from_utf8(text).ok()?, form, zero })
    }

    /// Whether rounding the literal to an infinite or a zero result lost it altogether.
    pub fn is_out_of_range(self, infinite: bool, zero: bool) -> bool {
        (infinite && self.form != Form::Infinity) || (zero && !self.zero)
    }

    pub fn to_f64(self) -> Option<f64> {
        match self.form {
            Form::Hex { .. } => Some(f64::from_bits(self.to_float::<rustc_apfloat::ieee::Double>()?.to_bits() as u64)),
            _ => self.text.parse().ok(),
        }
    }

    pub fn to_float<F: Float>(self) -> Option<F> {
        let round = |text: &str| F::from_str_r(text, Round::NearestTiesToEven).ok().map(|rounded| rounded.value);
        let signed = |value: F| Some(if self.text.starts_with('-') { -value } else { value });
        match self.form {
            Form::Infinity => signed(F::INFINITY),
            _ if self.zero => signed(F::ZERO),
            Form::Hex { has_exponent: false } => round(&format!("{}p0", self.text)),
            _ => round(self.text),
        }
    }
}

fn strip_sign(text: &[u8]) -> &[u8] {
    if let [b'+' | b'-', rest @ ..] = text { rest } else { text }
}

/// Checks digits with at most one point, and an exponent after `marker`. Returns whether all those digits are zeros,
/// and whether there is an exponent.
fn read_digits(text: &[u8], is_digit: impl Fn(&u8) -> bool, marker: u8) -> Option<(bool, bool)> {
    let (digits, rest) = text.split_at(text.iter().take_while(|&byte| is_digit(byte) || *byte == b'.').count());
    let points = digits.iter().filter(|&&byte| byte == b'.').count();
    if points > 1 || points == digits.len() {
        return None;
    }
    if let [first, exponent @ ..] = rest {
        let exponent = strip_sign(exponent);
        if first.to_ascii_lowercase() != marker || exponent.is_empty() || !exponent.iter().all(u8::is_ascii_digit) {
            return None;
        }
    }
    Some((digits.iter().all(|byte| b"0.".contains(byte)), !rest.is_empty()))
}
