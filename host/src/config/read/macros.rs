//! Declares a type once, and gets its reader and its schema.

/// An object of the file. Doc comments become the schema's descriptions.
///
/// A key is required unless it has `= default` or its type has an [absent](super::Setting::absent)
/// value. `field as "key"` reads a key that is no Rust name. After the colon comes the
/// [`Strictness`](super::Strictness) for unknown keys.
macro_rules! section {
    (
        $(#[doc = $doc:literal])*
        pub struct $name:ident: $strictness:ident {
            $(
                $(#[doc = $field_doc:literal])*
                $field:ident $(as $key:literal)?: $type:ty $(= $default:expr)?,
            )*
        }
    ) => {
        $(#[doc = $doc])*
        #[derive(Clone, Debug, PartialEq)]
        pub struct $name {
            $($(#[doc = $field_doc])* pub $field: $type,)*
            pub at: $crate::config::Location,
        }

        impl $name {
            pub const KEYS: &[&str] = &[$(section!(@key $field $($key)?)),*];
        }

        impl $crate::config::read::Setting for $name {
            fn read(node: &$crate::config::read::Node, reader: &mut $crate::config::read::Reader) -> Option<Self> {
                use $crate::config::read::{Fields, Strictness};
                let fields = Fields::sort(node, Self::KEYS, Strictness::$strictness, reader)?;
                $(
                    let fallback = || section!(@absent $type $(, $default)?);
                    let $field = fields.read::<$type>(section!(@key $field $($key)?), fallback, reader);
                )*
                Some(Self { $($field: $field?,)* at: node.at.clone() })
            }

            fn absent() -> Option<Self> {
                Some(Self { $($field: section!(@absent $type $(, $default)?)?,)* at: Default::default() })
            }

            fn schema() -> serde_json::Value {
                let keys = vec![$((
                    section!(@key $field $($key)?),
                    concat!($($field_doc),*),
                    <$type as $crate::config::read::Setting>::schema(),
                    section!(@absent $type $(, $default)?).is_none(),
                )),*];
                $crate::config::read::describe_section(concat!($($doc),*), keys)
            }
        }
    };
    (@key $field:ident) => { stringify!($field) };
    (@key $field:ident $key:literal) => { $key };
    (@absent $type:ty) => { <$type as $crate::config::read::Setting>::absent() };
    (@absent $type:ty, $default:expr) => { Some::<$type>($default) };
}

/// One of a few words, in any case. With `else Variant`, another word warns and means that
/// variant, for the keys where KrakenD falls back too.
macro_rules! keywords {
    (
        $(#[doc = $doc:literal])*
        pub enum $name:ident $(else $fallback:ident)? {
            $($(#[doc = $variant_doc:literal])* $variant:ident = $word:literal $(| $alias:literal)*,)*
        }
    ) => {
        $(#[doc = $doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $name {
            $($(#[doc = $variant_doc])* $variant,)*
        }

        impl $name {
            const WORDS: &[(&str, Self)] = &[$(($word, Self::$variant), $(($alias, Self::$variant),)*)*];

            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)*
                }
            }
        }

        impl $crate::config::read::Setting for $name {
            fn read(node: &$crate::config::read::Node, reader: &mut $crate::config::read::Reader) -> Option<Self> {
                let fallback: &[Self] = &[$(Self::$fallback)?];
                reader.keyword(node, Self::WORDS, fallback.first().copied())
            }

            fn schema() -> serde_json::Value {
                let words: Vec<_> = Self::WORDS.iter().map(|(word, _)| *word).collect();
                serde_json::json!({"enum": words, "examples": [$(Self::$variant.as_str()),*]})
            }
        }
    };
}

pub(crate) use {keywords, section};
