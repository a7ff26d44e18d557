//! Chooses the vector instructions at run time. A [`Simd`] exists only for those that the processor
//! has.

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
            if has!("avx2") && has!("bmi1") && has!("bmi2") && has!("popcnt") {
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
