//! Chooses the vector instructions at run time. A [`Simd`] exists only for those that the processor
//! has.
#![allow(unsafe_code)]

use std::fmt;

/// The environment variable that forces a path.
const OVERRIDE_VARIABLE: &str = "GUIRA_SIMD";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Level {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

/// A [`Level`] that this processor is known to support, which is what makes its kernels sound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Simd(Level);

impl Simd {
    /// Returns the supported paths, slowest first.
    pub(crate) fn available() -> Vec<Simd> {
        #[cfg_attr(not(target_arch = "x86_64"), expect(unused_mut))]
        let mut paths = vec![Simd(Level::Portable)];
        #[cfg(target_arch = "x86_64")]
        {
            use std::is_x86_feature_detected as has;
            if has!("avx2") && has!("bmi1") && has!("bmi2") && has!("popcnt") && has!("lzcnt") {
                paths.push(Simd(Level::Avx2));
                if has!("avx512f") && has!("avx512dq") && has!("avx512bw") && has!("avx512vl") {
                    paths.push(Simd(Level::Avx512));
                }
            }
        }
        paths
    }

    /// Returns the path that `GUIRA_SIMD` names, or else the fastest.
    pub(crate) fn select() -> Result<Simd, String> {
        let wanted = std::env::var_os(OVERRIDE_VARIABLE)
            .unwrap_or_default()
            .to_string_lossy()
            .to_ascii_lowercase();
        let paths = Simd::available();
        let chosen = match wanted.as_str() {
            "" | "auto" => paths.last(),
            name => paths.iter().find(|path| path.to_string() == name),
        };
        chosen.copied().ok_or_else(|| {
            let names: Vec<String> = paths.iter().map(Simd::to_string).collect();
            format!("{OVERRIDE_VARIABLE} is {wanted:?}, which this processor does not offer; unset it or use one of: {}", names.join(", "))
        })
    }

    #[inline(always)]
    pub(crate) fn level(self) -> Level {
        self.0
    }

    /// Runs `work` compiled for AVX2 where that is available, as far as it is inlined.
    #[inline(always)]
    pub(crate) fn run<R>(self, work: impl FnOnce() -> R) -> R {
        #[cfg(target_arch = "x86_64")]
        if self.0 != Level::Portable {
            #[target_feature(enable = "avx2,bmi1,bmi2,popcnt,lzcnt")]
            fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
                work()
            }
            // SAFETY: every level but the portable one exists only where these were detected.
            return unsafe { with_avx2(work) };
        }
        work()
    }
}

/// Loops that [`lanes`] and [`mask_of`] run are in whole groups of this many.
pub(crate) const GROUP: usize = 16;

/// The groups of positions that cover the first `count` of 64. The compiler vectorises a loop over one.
#[inline(always)]
pub(crate) fn lanes(count: usize) -> impl Iterator<Item = usize> {
    (0..64 / GROUP)
        .map(|group| group * GROUP)
        .take_while(move |first| *first < count)
}

/// A bit for each of the first `count` of 64 positions that passes `test`. It may also have bits for the
/// rest of the last group.
#[inline(always)]
pub(crate) fn mask_of(count: usize, test: impl Fn(usize) -> bool) -> u64 {
    let mut mask = 0;
    for first in lanes(count) {
        let mut flags = [0; GROUP];
        for (lane, flag) in flags.iter_mut().enumerate() {
            *flag = 0u8.wrapping_sub(test(first + lane).into());
        }
        mask |= u64::from(top_bits(flags)) << first;
    }
    mask
}

#[inline(always)]
fn top_bits(bytes: [u8; GROUP]) -> u16 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE2.
    return unsafe { std::arch::x86_64::_mm_movemask_epi8(bytemuck::must_cast(bytes)) } as u16;
    #[cfg(not(target_arch = "x86_64"))]
    (0..GROUP).fold(0, |bits, i| bits | u16::from(bytes[i] >> 7) << i)
}

impl fmt::Display for Simd {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self.0 {
            Level::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => "avx2",
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => "avx512",
        })
    }
}
