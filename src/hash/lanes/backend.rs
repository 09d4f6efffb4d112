//! The choice of vector instructions, made at run time.

use super::portable;
use super::vector::Kernel;
#[cfg(target_arch = "x86_64")]
use super::{avx2, avx512};

/// A way to hash many messages that this processor can run.
#[derive(Clone, Copy, Debug)]
pub struct Backend(Instructions);

#[derive(Clone, Copy, Debug)]
enum Instructions {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    Portable,
    #[cfg(test)]
    Sixteen,
}

impl Backend {
    /// Fastest first.
    pub fn supported() -> impl Iterator<Item = Self> {
        let all = [
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx512,
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2,
            Instructions::Portable,
            #[cfg(test)]
            Instructions::Sixteen,
        ];
        let is_supported = |instructions: &Instructions| match instructions {
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx512 => avx512::is_supported(),
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2 => avx2::is_supported(),
            Instructions::Portable => true,
            #[cfg(test)]
            Instructions::Sixteen => true,
        };
        all.into_iter().filter(is_supported).map(Self)
    }

    pub fn fastest() -> Self {
        Self::supported().next().unwrap_or(Self(Instructions::Portable))
    }

    pub fn lanes(self) -> usize {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx512 => 16,
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2 => 8,
            Instructions::Portable => 4,
            #[cfg(test)]
            Instructions::Sixteen => 16,
        }
    }

    pub fn run(self, kernel: impl Kernel) {
        match self.0 {
            // SAFETY: `supported` alone makes this value, having found the instructions.
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx512 => unsafe { avx512::run(kernel) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2 => unsafe { avx2::run(kernel) },
            Instructions::Portable => portable::run(kernel),
            #[cfg(test)]
            Instructions::Sixteen => super::sixteen::run(kernel),
        }
    }
}
