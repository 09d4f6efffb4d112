//! Cyclic redundancy checks.

pub static XMODEM: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_XMODEM);

/// The CRC-32 of zlib.
pub fn crc32(bytes: &[u8]) -> u32 {
    crc32fast::hash(bytes)
}

/// twemproxy's: XMODEM in a 32-bit register, whose upper half keeps what earlier steps left there.
pub fn unmasked_crc16(key: &[u8]) -> u32 {
    let [table] = XMODEM.table();
    key.iter()
        .fold(0, |crc, &byte| crc << 8 ^ u32::from(table[usize::from((crc >> 8) as u8 ^ byte)]))
}
