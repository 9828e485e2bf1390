//! `math.random` and `math.randomseed` on POSIX's 48-bit generator, so that a seed gives the numbers it does in Redis.

use std::cell::Cell;
use std::rc::Rc;

use mlua::Result;

use super::native::{Library, fail};

const LARGEST: u64 = i32::MAX as u64;

fn seeded(seed: u32) -> u64 {
    u64::from(seed) << 16 | 0x330e
}

pub fn define(library: &Library) -> Result<()> {
    // With a fixed start, scripts on different nodes would draw the same "unique" members.
    let state = Rc::new(Cell::new(seeded(fastrand::u32(..))));
    let shared = state.clone();
    library.define("randomseed", move |call| {
        shared.set(seeded(call.number(0)? as i64 as u32));
        Ok(())
    })?;
    library.define("random", move |call| {
        state.set(state.get().wrapping_mul(0x5_deec_e66d).wrapping_add(11) & ((1 << 48) - 1));
        let fraction = ((state.get() >> 17) % LARGEST) as f64 / LARGEST as f64;
        let (low, high) = match call.count() {
            0 => return Ok(fraction),
            1 => (1.0, call.number(0)?.trunc()),
            2 => (call.number(0)?.trunc(), call.number(1)?.trunc()),
            _ => return fail("wrong number of arguments"),
        };
        if low > high {
            return call.bad(call.count() - 1, "interval is empty");
        }
        Ok((fraction * (high - low + 1.0)).floor() + low)
    })
}
