//! Values to bytes.

use serde::Serialize;
use serde::ser::{self, Serializer};

use super::{U16, U32, U64, U128, Unfit};

type Result<T = ()> = std::result::Result<T, Unfit>;

pub(super) struct Encoder<'a>(pub &'a mut Vec<u8>);

impl Encoder<'_> {
    #[inline(always)]
    fn raw(&mut self, bytes: &[u8]) -> Result {
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    #[inline(always)]
    fn number(&mut self, number: u64) -> Result {
        if number < U16.into() {
            return self.raw(&[number as u8]);
        }
        let (marker, len) = match number {
            ..=0xffff => (U16, 2),
            0x1_0000..=0xffff_ffff => (U32, 4),
            _ => (U64, 8),
        };
        // Copying all and cutting back needs no call.
        let end = self.0.len() + 1 + len;
        self.raw(&(u128::from(number) << 8 | u128::from(marker)).to_le_bytes())?;
        self.0.truncate(end);
        Ok(())
    }
}

/// Methods that pass their value on, as a wider one.
macro_rules! widened {
    ($($name:ident $type:ty => $wider:ident,)*) => {$(
        #[inline(always)]
        fn $name(self, value: $type) -> Result {
            self.$wider(value.into())
        }
    )*};
}

impl Serializer for &mut Encoder<'_> {
    type Ok = ();
    type Error = Unfit;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    widened! {
        serialize_bool bool => serialize_u8,
        serialize_u16 u16 => number,
        serialize_u32 u32 => number,
        serialize_u64 u64 => number,
        serialize_i16 i16 => serialize_i64,
        serialize_i32 i32 => serialize_i64,
    }

    #[inline(always)]
    fn serialize_u8(self, value: u8) -> Result {
        self.raw(&[value])
    }

    fn serialize_i8(self, value: i8) -> Result {
        self.raw(&value.to_le_bytes())
    }

    #[inline(always)]
    fn serialize_i64(self, value: i64) -> Result {
        self.number(((value << 1) ^ (value >> 63)) as u64)
    }

    #[inline(always)]
    fn serialize_u128(self, value: u128) -> Result {
        match u64::try_from(value) {
            Ok(number) => self.number(number),
            Err(_) => self.raw(&[U128]).and_then(|()| self.raw(&value.to_le_bytes())),
        }
    }

    #[inline(always)]
    fn serialize_i128(self, value: i128) -> Result {
        self.serialize_u128(((value << 1) ^ (value >> 127)) as u128)
    }

    fn serialize_f32(self, value: f32) -> Result {
        self.raw(&value.to_le_bytes())
    }

    #[inline(always)]
    fn serialize_f64(self, value: f64) -> Result {
        self.raw(&value.to_le_bytes())
    }

    fn serialize_char(self, _: char) -> Result {
        Err(Unfit)
    }

    fn serialize_str(self, value: &str) -> Result {
        self.serialize_bytes(value.as_bytes())
    }

    #[inline(always)]
    fn serialize_bytes(self, value: &[u8]) -> Result {
        self.number(value.len() as u64)?;
        self.raw(value)
    }

    #[inline(always)]
    fn serialize_none(self) -> Result {
        self.raw(&[0])
    }

    #[inline(always)]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result {
        self.raw(&[1])?;
        value.serialize(self)
    }

    fn serialize_unit(self) -> Result {
        Ok(())
    }

    fn serialize_unit_struct(self, _: &str) -> Result {
        Ok(())
    }

    #[inline(always)]
    fn serialize_unit_variant(self, _: &str, index: u32, _: &str) -> Result {
        self.number(index.into())
    }

    #[inline(always)]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Result {
        value.serialize(self)
    }

    #[inline(always)]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(self, _: &str, index: u32, _: &str, value: &T) -> Result {
        self.number(index.into())?;
        value.serialize(self)
    }

    #[inline(always)]
    fn serialize_seq(self, len: Option<usize>) -> Result<Self> {
        self.number(len.ok_or(Unfit)? as u64).map(|()| self)
    }

    fn serialize_map(self, len: Option<usize>) -> Result<Self> {
        self.serialize_seq(len)
    }

    fn serialize_tuple(self, _: usize) -> Result<Self> {
        Ok(self)
    }

    fn serialize_tuple_struct(self, _: &str, _: usize) -> Result<Self> {
        Ok(self)
    }

    fn serialize_struct(self, _: &str, _: usize) -> Result<Self> {
        Ok(self)
    }

    #[inline(always)]
    fn serialize_tuple_variant(self, _: &str, index: u32, _: &str, _: usize) -> Result<Self> {
        self.number(index.into()).map(|()| self)
    }

    #[inline(always)]
    fn serialize_struct_variant(self, _: &str, index: u32, _: &str, _: usize) -> Result<Self> {
        self.number(index.into()).map(|()| self)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// The parts of any compound value simply follow each other.
macro_rules! compounds {
    ($($trait:ident $($method:ident($($name:ty)?))*,)*) => {$(
        impl ser::$trait for &mut Encoder<'_> {
            type Ok = ();
            type Error = Unfit;

            $(
                #[inline(always)]
                fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? value: &T) -> Result {
                    value.serialize(&mut **self)
                }
            )*

            fn end(self) -> Result {
                Ok(())
            }
        }
    )*};
}

compounds! {
    SerializeSeq serialize_element(),
    SerializeTuple serialize_element(),
    SerializeTupleStruct serialize_field(),
    SerializeTupleVariant serialize_field(),
    SerializeMap serialize_key() serialize_value(),
    SerializeStruct serialize_field(&'static str),
    SerializeStructVariant serialize_field(&'static str),
}
