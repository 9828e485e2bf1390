//! The `bit` library: operations on numbers taken as 32 bits, with signed results.

use mlua::Result;

use super::native::{Library, Native};

type Binary = fn(u32, u32) -> u32;

/// Adding 2^52 + 2^51 rounds a number and leaves its low bits at the bottom of the mantissa.
fn bits(call: &Native, index: usize) -> Result<u32> {
    Ok((call.number(index)? + 6_755_399_441_055_744.0).to_bits() as u32)
}

pub fn define(library: &Library) -> Result<()> {
    library.define("tobit", |call| Ok(bits(call, 0)? as i32))?;
    library.define("bnot", |call| Ok(!bits(call, 0)? as i32))?;
    library.define("bswap", |call| Ok(bits(call, 0)?.swap_bytes() as i32))?;
    let folds: [(_, Binary); 3] = [("band", |a, b| a & b), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)];
    for (name, fold) in folds {
        library.define(name, move |call| {
            let folded = (1..call.count()).try_fold(bits(call, 0)?, |sum, at| bits(call, at).map(|b| fold(sum, b)));
            Ok(folded? as i32)
        })?;
    }
    let shifts: [(_, Binary); 5] = [
        ("lshift", u32::wrapping_shl),
        ("rshift", u32::wrapping_shr),
        ("arshift", |value, by| (value as i32).wrapping_shr(by) as u32),
        ("rol", u32::rotate_left),
        ("ror", u32::rotate_right),
    ];
    for (name, shift) in shifts {
        library.define(name, move |call| Ok(shift(bits(call, 0)?, bits(call, 1)?) as i32))?;
    }
    library.define("tohex", |call| {
        let (value, width) = (bits(call, 0)?, if call.count() > 1 { bits(call, 1)? as i32 } else { 8 });
        let digits = if width < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
        call.string(&digits.as_bytes()[8 - width.unsigned_abs().min(8) as usize..])
    })
}
