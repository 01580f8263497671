//! What a declaration in [`super::keys`] can say, and the macro that expands it.

use std::ops::RangeInclusive;

use super::kind::TableKind;

/// One key. Begin with [`default`], [`auto`], [`off`], [`unset`] or [`required`].
pub struct KeySpec {
    pub name: &'static str,
    pub absent: WhenAbsent,
    pub other_default: Option<(KeyCase, &'static str)>,
    pub limits: RangeInclusive<u64>,
    pub word_for_none: Option<&'static str>,
    pub only: Option<KeyCase>,
    pub short: Option<&'static str>,
    pub may_be_empty: bool,
}

pub enum WhenAbsent {
    Default(&'static str),
    Unset(#[cfg_attr(not(test), expect(dead_code, reason = "for the manual"))] &'static str),
    Required(&'static str),
}

/// A sort of bus or listener that has keys or defaults of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyCase {
    /// A bus with a serial line, here or behind a converter.
    Line,
    /// A `tcp://` or `rtu-over-tcp://` bus.
    Network,
    /// A `tcp://` bus.
    Tcp,
    /// A listener on the network.
    Socket,
    /// A TLS listener.
    Tls,
}

impl KeyCase {
    /// What to say of a key that is [`KeySpec::only`] for this case, in any other.
    pub fn refusal(self) -> String {
        match self {
            Self::Line => "is for a serial line, and a tcp:// bus has none. Remove it, or write \
                           rtu-over-tcp:// if the device is a transparent converter"
                .to_owned(),
            Self::Network => works_only_with("a tcp:// or rtu-over-tcp:// device"),
            Self::Tcp => works_only_with("device = \"tcp://HOST:PORT\""),
            Self::Socket => works_only_with("a `protocol` of the network, such as \"tcp\""),
            Self::Tls => works_only_with("protocol = \"tls\""),
        }
    }
}

pub fn works_only_with(condition: &str) -> String {
    format!("works only with {condition}. Set that, or remove it")
}

/// The default is written as it would be after `--set KEY=`.
pub const fn default(text: &'static str) -> KeySpec {
    KeySpec {
        name: "",
        absent: WhenAbsent::Default(text),
        other_default: None,
        limits: 0..=u64::MAX,
        word_for_none: None,
        only: None,
        short: None,
        may_be_empty: true,
    }
}

/// An `Option` that is `None` by default, which is written `"auto"`.
pub const fn auto() -> KeySpec {
    default("auto").or("auto")
}

/// An `Option` that is `None` by default, which is written `"off"`.
pub const fn off() -> KeySpec {
    default("off").or("off")
}

/// An `Option` that is `None` if the key is absent. The manual gives `meaning` as the default.
pub const fn unset(meaning: &'static str) -> KeySpec {
    KeySpec { absent: WhenAbsent::Unset(meaning), ..default("") }
}

/// Its absence is a mistake, whose message shows `example`. While more mistakes are looked for, an
/// `Option` is then `None`, and any other type is the example.
pub const fn required(example: &'static str) -> KeySpec {
    KeySpec { absent: WhenAbsent::Required(example), ..default("") }
}

impl KeySpec {
    /// The limits of a number, or of a duration in milliseconds.
    pub const fn within(self, limits: RangeInclusive<u64>) -> Self {
        Self { limits, ..self }
    }

    /// Another default in one case.
    pub const fn but(self, case: KeyCase, default: &'static str) -> Self {
        Self { other_default: Some((case, default)), ..self }
    }

    /// The key is a mistake in any other case.
    pub const fn only(self, case: KeyCase) -> Self {
        Self { only: Some(case), ..self }
    }

    /// The word that stands for `None`.
    pub const fn or(self, word: &'static str) -> Self {
        Self { word_for_none: Some(word), ..self }
    }

    /// Its name for `--set` and variables. Without one, only a key of a bus or a listener can be
    /// set without naming its table.
    pub const fn short(self, name: &'static str) -> Self {
        Self { short: Some(name), ..self }
    }

    /// An empty list could mean everything or nothing, and a wrong guess opens or shuts a site.
    pub const fn not_empty(self) -> Self {
        Self { may_be_empty: false, ..self }
    }
}

/// The keys of one struct.
pub struct KeyGroup {
    /// The tables in which they may stand.
    pub tables: &'static [TableKind],
    pub keys: &'static [KeySpec],
    /// Their heading in the manual, and the help of each.
    #[cfg(test)]
    pub manual: (&'static str, &'static [&'static str]),
}

impl KeyGroup {
    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.keys.iter().map(|key| key.name)
    }
}

/// Makes each struct, with its `KEYS`, a function for each of its other keys, and `read`, which
/// takes the fields at the top and reads the plain keys in their order. `GROUPS` lists all `KEYS`.
macro_rules! keys {
    ($(
        $(#[$attribute:meta])*
        pub struct $name:ident in [$($table:ident),+], under $heading:literal {
            $($(#[$doc:meta])* $field:ident: $field_type:ty,)*
        }
        $(other keys {
            $($(#[doc = $other_help:literal])+ $other:ident: $other_type:ty = $other_spec:expr,)+
        })?
        $(plain keys {
            $($(#[doc = $help:literal])+ $plain:ident: $plain_type:ty = $spec:expr,)+
        })?
    )+) => {
        pub(super) const GROUPS: &[super::declare::KeyGroup] = &[$($name::KEYS),+];

        $(
            $(#[$attribute])*
            #[derive(Clone, Debug, PartialEq)]
            pub struct $name {
                $($(#[$doc])* pub $field: $field_type,)*
                $($($(#[doc = $help])+ pub $plain: $plain_type,)+)?
            }

            impl $name {
                pub(super) const KEYS: super::declare::KeyGroup = super::declare::KeyGroup {
                    tables: &[$(super::kind::TableKind::$table),+],
                    keys: &[
                        $($(KeySpec { name: stringify!($other), ..$other_spec },)+)?
                        $($(KeySpec { name: stringify!($plain), ..$spec },)+)?
                    ],
                    #[cfg(test)]
                    manual: ($heading, &[
                        $($(concat!($($other_help),+),)+)?
                        $($(concat!($($help),+),)+)?
                    ]),
                };

                $($(pub(super) fn $other(keys: &mut super::KeyReader<'_>) -> $other_type {
                    keys.get(&KeySpec { name: stringify!($other), ..$other_spec })
                })+)?

                #[allow(clippy::too_many_arguments, unused_variables)]
                pub(super) fn read(keys: &mut super::KeyReader<'_>, $($field: $field_type),*) -> Self {
                    Self {
                        $($field,)*
                        $($($plain: keys.get(&KeySpec { name: stringify!($plain), ..$spec }),)+)?
                    }
                }
            }
        )+
    };
}

pub(super) use keys;
