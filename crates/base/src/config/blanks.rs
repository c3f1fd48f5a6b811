//! A key with no value must not pass for an absent one: with its entries commented out,
//! `scopes:` would otherwise mean the default scopes, which cover everything.

use std::fmt;

use serde::de::{Deserialize, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_saphyr::Spanned;

use super::Place;

/// Any YAML value, of which only this is kept: whether it is blank, and the first blank inside it.
#[derive(Default)]
pub struct Blanks {
    is_blank: bool,
    pub first: Option<Place>,
}

impl Blanks {
    fn add(&mut self, value: Self, place: serde_saphyr::Location) {
        self.first = self.first.or(value.first).or(value.is_blank.then(|| place.into()));
    }
}

impl<'de> Deserialize<'de> for Blanks {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

impl<'de> Visitor<'de> for Blanks {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = map.next_entry::<Spanned<IgnoredAny>, Self>()? {
            self.add(value, key.referenced);
        }
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut seq: A) -> Result<Self, A::Error> {
        while let Some(element) = seq.next_element::<Spanned<Self>>()? {
            self.add(element.value, element.referenced);
        }
        Ok(self)
    }

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(Self { is_blank: true, first: None })
    }

    fn visit_str<E>(self, _: &str) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_bool<E>(self, _: bool) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_i64<E>(self, _: i64) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_u64<E>(self, _: u64) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_f64<E>(self, _: f64) -> Result<Self, E> {
        Ok(self)
    }
}
