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

/// The same for the four bytes of a little-endian word.
#[inline]
pub fn crc32_of_word_after(before: u32, word: u32) -> u32 {
    // Row n is the effect of a byte that n more follow, so the four look-ups need not wait for each other.
    static ROWS: [[u32; 256]; 4] = {
        let zlib = crc::Crc::<u32, crc::Table<16>>::new(&crc::CRC_32_ISO_HDLC);
        let rows = zlib.table();
        [rows[0], rows[1], rows[2], rows[3]]
    };
    let [a, b, c, d] = (!before ^ word).to_le_bytes().map(usize::from);
    !(ROWS[3][a] ^ ROWS[2][b] ^ ROWS[1][c] ^ ROWS[0][d])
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
