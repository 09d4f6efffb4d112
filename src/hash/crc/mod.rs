//! Cyclic redundancy checks.

#[cfg(target_arch = "x86_64")]
mod avx512;

static XMODEM: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_XMODEM);

/// The CRC-32 of zlib.
#[inline]
pub fn crc32(bytes: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if let Some(crc) = avx512::crc32(bytes) {
        return crc;
    }
    crc32_after(0, bytes)
}

/// Goes on from the CRC of what came before.
#[inline(never)]
pub fn crc32_after(before: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(before);
    hasher.update(bytes);
    hasher.finalize()
}

/// Redis Cluster's slot.
pub fn slot(key: &[u8]) -> u16 {
    XMODEM.checksum(key) % 16384
}

/// twemproxy's: XMODEM in a 32-bit register, whose upper half keeps what earlier steps left there.
pub fn unmasked_crc16(key: &[u8]) -> u32 {
    let [table] = XMODEM.table();
    key.iter()
        .fold(0, |crc, &byte| crc << 8 ^ u32::from(table[usize::from((crc >> 8) as u8 ^ byte)]))
}
