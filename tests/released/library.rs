//! The released library's whole interface, as a program that uses every part of it.
//!
//! The compiler is the judge: a change that breaks a user's build breaks this file's. Lines are
//! added at a release, and never changed or removed.

use std::error::Error;
use std::ffi::OsString;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::process::ExitCode;
use std::str::FromStr;

use guira::cuckoo::{
    BuildError, Eviction, InsertError, Options, ParseOptionError, Policy, Table, Writer,
};
use guira::mask::{AddressHash, MaskSizeError, Masks, ParseHashError};
use guira::sketch::{Difference, Method, Parameters, Sketch, SketchError};
use guira::{Mac, ParseMacError};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Requires the listed traits, and those that every released type has.
macro_rules! implements {
    ($($type:ty: $($bounds:path),*;)*) => {$(
        const _: () = {
            const fn check<T: Debug + Sync + Unpin + UnwindSafe + RefUnwindSafe $(+ $bounds)*>() {}
            check::<$type>();
        };
    )*};
}

implements! {
    Mac: Send, Copy, Ord, Hash, Display, FromStr<Err = ParseMacError>;
    ParseMacError: Send, Clone, Eq, Error;

    BuildError: Send, Error;
    Eviction: Send, Copy, Eq, Display, FromStr<Err = ParseOptionError>;
    InsertError: Send, Copy, Eq, Error;
    Options: Send, Clone, PartialEq, Default;
    ParseOptionError: Send, Clone, Eq, Error;
    Policy: Send, Copy, Eq, Display, FromStr<Err = ParseOptionError>;
    Table: Send;
    Writer<'static>: ;

    AddressHash: Send, Copy, Eq, Default, Display, FromStr<Err = ParseHashError>;
    MaskSizeError: Send, Clone, Eq, Error;
    Masks: Send, Clone;
    ParseHashError: Send, Clone, Eq, Error;

    Difference: Send, Copy, Eq;
    Method: Send, Copy, Eq, Default, Display, Serialize, DeserializeOwned, clap::ValueEnum;
    Parameters: Send, Copy, Eq, Default, Display, Serialize, DeserializeOwned;
    Sketch: Send, Clone, Eq;
    SketchError: Send, Eq, Error;
}

const _: fn(&Options) -> Result<Table, BuildError> = Table::new;
const _: fn(&Table, u64) -> Option<u16> = Table::get;
const _: fn(&Table, &[u64], &mut [Option<u16>]) -> usize = Table::get_batch;
const _: fn(&Table) -> Option<Writer<'_>> = Table::try_writer;
const _: [fn(&Table) -> usize; 3] = [Table::len, Table::slots, Table::bytes];
const _: fn(&Table) -> bool = Table::is_empty;
const _: fn(&Writer<'static>) -> usize = Writer::queue_len;
const _: fn(&mut Writer<'static>, u64, u16) -> Result<Option<u16>, InsertError> = Writer::insert;
const _: fn(&mut Writer<'static>, u64) -> Option<u16> = Writer::remove;
const _: fn(&mut Writer<'static>) -> bool = Writer::step;
const _: [Policy; 3] = [Policy::Naive, Policy::NaiveStar, Policy::PqAge];
const _: fn(u32) -> Policy = Policy::Rotating;
const _: fn(Options) -> [usize; 3] = |it| [it.slots, it.ways, it.queue_size];
const _: fn(Options) -> (f64, Option<u64>) = |it| (it.max_load, it.seed);
const _: fn(Options) -> (Policy, Eviction) = |it| (it.policy, it.eviction);

const _: fn(usize, AddressHash, usize) -> Result<Masks, MaskSizeError> = Masks::new;
const _: fn(&Masks, Mac) -> usize = Masks::index;
const _: fn(&mut Masks, usize, Mac) = Masks::insert;
const _: fn(u8) -> AddressHash = AddressHash::Bits;
const _: [AddressHash; 4] = [
    AddressHash::Crc32,
    AddressHash::Fletcher,
    AddressHash::ModChecksum,
    AddressHash::XorFold,
];

const _: fn(&Sketch) -> Vec<u8> = Sketch::encode;
const _: fn(&[u8]) -> Result<Sketch, SketchError> = Sketch::decode;
const _: [fn(&mut Sketch, u64); 2] = [Sketch::insert, Sketch::remove];
const _: fn(&Sketch) -> Parameters = Sketch::parameters;
const _: fn(&Sketch) -> u64 = Sketch::keys;
const _: fn(&Sketch, &Sketch) -> Result<Difference, SketchError> = Sketch::compare;
const _: fn(Difference) -> [u64; 2] = |it| [it.only_a, it.only_b];
// Users write this struct out, so it can gain no field.
const _: fn(Method, u32, u64) -> Parameters = |method, cells, seed| Parameters {
    method,
    cells,
    seed,
};
const _: [fn(u32) -> SketchError; 2] = [SketchError::Cells, SketchError::Newer];
const _: fn(Parameters, Parameters) -> SketchError = SketchError::Mismatched;
const _: fn(usize) -> SketchError = SketchError::Cut;
const _: [SketchError; 3] = [
    SketchError::Foreign,
    SketchError::Oversized,
    SketchError::Damaged,
];

// The functions of `Mac` are `const`.
const _: [u8; 6] = Mac::octets(Mac::new([0u8; 6]));
const _: u64 = Mac::to_bits(Mac::from_bits(0u64));
const _: bool = Mac::is_group(Mac::BROADCAST);

/// The generic functions are called with no more than their released bounds.
fn _generic_functions(
    arguments: impl IntoIterator<Item = impl Into<OsString> + Clone>,
    keys: impl IntoIterator<Item = u64>,
    masks: &Masks,
) -> impl Iterator<Item = usize> + Send + Sync {
    let _: ExitCode = guira::run_command(arguments);
    let _: Result<Sketch, SketchError> = Sketch::of(Parameters::default(), keys);
    masks.listeners(Mac::BROADCAST)
}

#[test]
fn constants_match_as_patterns_and_plain_enums_keep_their_numbers() {
    assert!(matches!(Mac::new([0xff; 6]), Mac::BROADCAST));
    assert_eq!([Eviction::Random as u8, Eviction::LeastWorn as u8], [0, 1]);
    assert_eq!([Method::Wrapped as u8, Method::TugOfWar as u8], [0, 1]);
    let errors = [
        InsertError::TableFull,
        InsertError::QueueFull,
        InsertError::KeyTooWide,
    ];
    assert_eq!(errors.map(|error| error as u8), [0, 1, 2]);
}
