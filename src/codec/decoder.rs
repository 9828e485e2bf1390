//! Bytes to values.

use serde::de::value::U32Deserializer;
use serde::de::{DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess, VariantAccess, Visitor};

use super::{U16, U32, U64, U128, Unfit};

type Result<T> = std::result::Result<T, Unfit>;

/// What is left of the input.
pub(super) struct Decoder<'de>(pub &'de [u8]);

impl<'de> Decoder<'de> {
    #[inline(always)]
    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (head, rest) = self.0.split_first_chunk().ok_or(Unfit)?;
        self.0 = rest;
        Ok(*head)
    }

    #[inline(always)]
    fn number<T: TryFrom<u64>>(&mut self) -> Result<T> {
        let number = match self.array()? {
            [byte @ ..U16] => byte.into(),
            [U16] => u16::from_le_bytes(self.array()?).into(),
            [U32] => u32::from_le_bytes(self.array()?).into(),
            [U64] => u64::from_le_bytes(self.array()?),
            _ => return Err(Unfit),
        };
        T::try_from(number).or(Err(Unfit))
    }

    #[inline(always)]
    fn signed<T: TryFrom<i64>>(&mut self) -> Result<T> {
        let folded: u64 = self.number()?;
        T::try_from((folded >> 1) as i64 ^ -((folded & 1) as i64)).or(Err(Unfit))
    }

    #[inline(always)]
    fn wide(&mut self) -> Result<u128> {
        let [U128, rest @ ..] = self.0 else { return self.number() };
        self.0 = rest;
        self.array().map(u128::from_le_bytes)
    }

    #[inline(always)]
    fn wide_signed(&mut self) -> Result<i128> {
        self.wide().map(|folded| (folded >> 1) as i128 ^ -((folded & 1) as i128))
    }

    #[inline(always)]
    fn flag(&mut self) -> Result<bool> {
        match self.array()? {
            [byte @ (0 | 1)] => Ok(byte == 1),
            _ => Err(Unfit),
        }
    }

    /// How many bytes or items follow. Every item takes at least a byte.
    #[inline(always)]
    fn len(&mut self) -> Result<usize> {
        let len = self.number()?;
        if len <= self.0.len() { Ok(len) } else { Err(Unfit) }
    }

    #[inline(always)]
    fn bytes(&mut self) -> Result<&'de [u8]> {
        let len = self.number()?;
        self.0.split_off(..len).ok_or(Unfit)
    }

    fn text(&mut self) -> Result<&'de str> {
        str::from_utf8(self.bytes()?).or(Err(Unfit))
    }
}

/// Methods that read one value and show it to the visitor.
macro_rules! scalars {
    ($($name:ident $visit:ident $read:expr,)*) => {$(
        #[inline(always)]
        fn $name<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            let read: fn(Self) -> Result<_> = $read;
            visitor.$visit(read(self)?)
        }
    )*};
}

impl<'de> Deserializer<'de> for &mut Decoder<'de> {
    type Error = Unfit;

    scalars! {
        deserialize_bool visit_bool Decoder::flag,
        deserialize_u8 visit_u8 |input| input.array().map(u8::from_le_bytes),
        deserialize_u16 visit_u16 Decoder::number,
        deserialize_u32 visit_u32 Decoder::number,
        deserialize_u64 visit_u64 Decoder::number,
        deserialize_u128 visit_u128 Decoder::wide,
        deserialize_i8 visit_i8 |input| input.array().map(i8::from_le_bytes),
        deserialize_i16 visit_i16 Decoder::signed,
        deserialize_i32 visit_i32 Decoder::signed,
        deserialize_i64 visit_i64 Decoder::signed,
        deserialize_i128 visit_i128 Decoder::wide_signed,
        deserialize_f32 visit_f32 |input| input.array().map(f32::from_le_bytes),
        deserialize_f64 visit_f64 |input| input.array().map(f64::from_le_bytes),
        deserialize_str visit_borrowed_str Decoder::text,
        deserialize_string visit_borrowed_str Decoder::text,
        deserialize_bytes visit_borrowed_bytes Decoder::bytes,
        deserialize_byte_buf visit_borrowed_bytes Decoder::bytes,
    }

    serde::forward_to_deserialize_any! { char identifier ignored_any }

    /// The format does not say what a value is.
    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value> {
        Err(Unfit)
    }

    #[inline(always)]
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.flag()? { visitor.visit_some(self) } else { visitor.visit_none() }
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_unit()
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        visitor.visit_unit()
    }

    #[inline(always)]
    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    #[inline(always)]
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_seq(Items { left: self.len()?, decoder: self })
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_map(Items { left: self.len()?, decoder: self })
    }

    #[inline(always)]
    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value> {
        visitor.visit_seq(Items { left: len, decoder: self })
    }

    #[inline(always)]
    fn deserialize_tuple_struct<V: Visitor<'de>>(self, _: &str, len: usize, visitor: V) -> Result<V::Value> {
        self.deserialize_tuple(len, visitor)
    }

    #[inline(always)]
    fn deserialize_struct<V: Visitor<'de>>(self, _: &str, fields: &[&str], visitor: V) -> Result<V::Value> {
        self.deserialize_tuple(fields.len(), visitor)
    }

    #[inline(always)]
    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value> {
        visitor.visit_enum(self)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// The items of a list or a map, or the fields of a struct.
struct Items<'a, 'de> {
    left: usize,
    decoder: &'a mut Decoder<'de>,
}

impl<'de> SeqAccess<'de> for Items<'_, 'de> {
    type Error = Unfit;

    #[inline(always)]
    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        self.left = left;
        seed.deserialize(&mut *self.decoder).map(Some)
    }

    /// An item can be far larger in memory than in the input, so only a few are promised.
    #[inline(always)]
    fn size_hint(&self) -> Option<usize> {
        Some(self.left.min(4096))
    }
}

impl<'de> MapAccess<'de> for Items<'_, 'de> {
    type Error = Unfit;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>> {
        self.next_element_seed(seed)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value> {
        seed.deserialize(&mut *self.decoder)
    }
}

impl<'de> EnumAccess<'de> for &mut Decoder<'de> {
    type Error = Unfit;
    type Variant = Self;

    #[inline(always)]
    fn variant_seed<V: DeserializeSeed<'de>>(self, seed: V) -> Result<(V::Value, Self)> {
        Ok((seed.deserialize(U32Deserializer::new(self.number()?))?, self))
    }
}

impl<'de> VariantAccess<'de> for &mut Decoder<'de> {
    type Error = Unfit;

    fn unit_variant(self) -> Result<()> {
        Ok(())
    }

    #[inline(always)]
    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value> {
        seed.deserialize(self)
    }

    #[inline(always)]
    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value> {
        self.deserialize_tuple(len, visitor)
    }

    #[inline(always)]
    fn struct_variant<V: Visitor<'de>>(self, fields: &[&str], visitor: V) -> Result<V::Value> {
        self.deserialize_tuple(fields.len(), visitor)
    }
}
