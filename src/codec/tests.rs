use std::collections::BTreeMap;

use super::*;

/// Has every shape that the formats use.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Sample {
    Nothing,
    Unsigned(u8, u16, u32, u64, u128, usize),
    Signed(i8, i16, i32, i64, i128),
    Fields { is_set: bool, float: f64, text: String, pair: [u32; 2] },
    Bytes(serde_bytes::ByteBuf),
    Maybe(Option<Wrapped>),
    List(Vec<Sample>),
    Map(BTreeMap<u64, Wrapped>),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Wrapped(u64);

fn sample(rng: &mut fastrand::Rng, depth: u32) -> Sample {
    let near_an_edge = (1_u128 << (8 * rng.u32(..16))).wrapping_sub(rng.u128(..7));
    let number = if rng.bool() { near_an_edge } else { rng.u128(..) >> rng.u32(..128) };
    let signed = if rng.bool() { number as i128 } else { (number as i128).wrapping_neg() };
    match rng.u8(..if depth == 0 { 7 } else { 8 }) {
        0 => Sample::Nothing,
        1 => Sample::Unsigned(number as _, number as _, number as _, number as _, number, number as _),
        2 => Sample::Signed(signed as _, signed as _, signed as _, signed as _, signed),
        3 => {
            Sample::Fields { is_set: rng.bool(), float: rng.f64(), text: rng.char(..).into(), pair: [rng.u32(..), 251] }
        }
        4 => Sample::Bytes(vec![rng.u8(..); rng.usize(..300)].into()),
        5 => Sample::Maybe(rng.bool().then_some(Wrapped(number as _))),
        6 => Sample::Map((0..rng.u64(..4)).map(|key| (key, Wrapped(number as _))).collect()),
        _ => Sample::List((0..rng.usize(..5)).map(|_| sample(rng, depth - 1)).collect()),
    }
}

#[test]
fn values_have_the_bytes_that_bincode_gives_them() {
    for seed in 0..20_000 {
        let (value, mut bytes) = (sample(&mut fastrand::Rng::with_seed(seed), 2), Vec::new());
        encode(&value, &mut bytes);
        assert_eq!(bytes, bincode::serde::encode_to_vec(&value, bincode::config::standard()).unwrap(), "seed {seed}");
        assert!(decode::<Sample>(&bytes[..bytes.len() - 1]).is_err(), "seed {seed}");
        assert_eq!(decode(&bytes), Ok(value), "seed {seed}");
    }
}

#[test]
fn a_claimed_length_is_not_allocated() {
    let mut claim = Vec::new();
    encode(&(1u64 << 31), &mut claim);
    assert!(decode::<Vec<u64>>(&claim).is_err());
    assert!(decode::<&[u8]>(&claim).is_err());
    assert!(decode::<&str>(&claim).is_err());
}

#[test]
fn a_number_that_its_type_cannot_hold_is_refused() {
    assert!(decode::<u16>(&[U32, 0, 0, 1, 0]).is_err());
    assert!(decode::<u64>(&[&[U128][..], &[1; 16]].concat()).is_err());
    assert!(decode::<bool>(&[2]).is_err());
    assert!(decode::<Option<u8>>(&[2, 0]).is_err());
}

#[test]
fn stray_bytes_are_refused() {
    assert_eq!(decode::<u8>(&[7]), Ok(7));
    assert!(decode::<u8>(&[7, 0]).is_err());
}
