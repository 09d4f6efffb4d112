//! The hashes that only HAProxy has.

/// HAProxy's one-to-one mixer: Jenkins' six-step integer hash, then a multiplication.
pub fn avalanche(mut a: u32) -> u32 {
    a = a.wrapping_mul(4097).wrapping_add(0x7ed5_5d16);
    a = a ^ (a >> 19) ^ 0xc761_c23c;
    a = a.wrapping_mul(33).wrapping_add(0x1656_67b1);
    a = a.wrapping_add(0xd3a2_646c) ^ (a << 9);
    a = a.wrapping_mul(9).wrapping_add(0xfd70_46c5);
    a = a ^ (a >> 16) ^ 0xb55a_4f09;
    a.wrapping_mul(0xc000_0001)
}

/// Two words that rotate into each other, by steps that they choose themselves.
pub fn wt6(key: &[u8]) -> u32 {
    let (mut low, mut high, mut steps) = (0xa53c_965a_u32, 0x5ca6_953a_u32, (6, 18));
    for byte in key.iter().copied().map(u32::from) {
        (low, high) =
            ((!high.wrapping_add(byte)).rotate_left(steps.0), (!(low ^ byte)).rotate_left(steps.1));
        let choice = (low >> 16 ^ high) & 0xffff;
        steps = (choice & 31, choice >> 11);
    }
    low ^ high
}

/// The low half of the number that the key starts with, which stops at the bounds of an `i64`.
pub fn decimal(key: &[u8]) -> u32 {
    let sign = if key.starts_with(b"-") { -1 } else { 1 };
    let digits = if let [b'-' | b'+', rest @ ..] = key { rest } else { key };
    let digits = digits.iter().take_while(|byte| byte.is_ascii_digit());
    digits.fold(0_i64, |number, digit| {
        number.saturating_mul(10).saturating_add(sign * i64::from(digit - b'0'))
    }) as u32
}

/// What `balance source` makes of an address: its big-endian words, exclusive-ored.
pub fn word_xor(key: &[u8]) -> u32 {
    key.as_chunks().0.iter().fold(0, |hash, &word| hash ^ u32::from_be_bytes(word))
}
