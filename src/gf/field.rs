//! The field GF(2^8) modulo x^8 + x^4 + x^3 + x^2 + 1. Addition is XOR.

const POLYNOMIAL: u16 = 0x11D;

/// Powers of 2, twice over, so that a sum of two logarithms needs no reduction.
static EXP: [u8; 510] = {
    let mut table = [0; 510];
    let mut power: u16 = 1;
    let mut i = 0;
    while i < table.len() {
        table[i] = power as u8;
        power <<= 1;
        if power > 0xFF {
            power ^= POLYNOMIAL;
        }
        i += 1;
    }
    table
};

static LOG: [u8; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < 255 {
        table[EXP[i] as usize] = i as u8;
        i += 1;
    }
    table
};

pub const fn mul(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 {
        return 0;
    }
    EXP[LOG[a as usize] as usize + LOG[b as usize] as usize]
}

pub const fn inv(a: u8) -> u8 {
    assert!(a != 0, "zero has no inverse");
    EXP[255 - LOG[a as usize] as usize]
}

pub const fn div(a: u8, b: u8) -> u8 {
    mul(a, inv(b))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn long_multiplication(a: u8, b: u8) -> u8 {
        let product = (0..8).rev().fold(0u16, |sum, bit| {
            let doubled = (sum << 1) ^ ((sum >> 7) * POLYNOMIAL);
            doubled ^ u16::from((b >> bit & 1) * a)
        });
        product as u8
    }

    #[test]
    fn tables_agree_with_long_multiplication() {
        for a in 0..=255 {
            for b in 0..=255 {
                assert_eq!(mul(a, b), long_multiplication(a, b), "{a} * {b}");
            }
        }
    }

    #[test]
    fn every_nonzero_element_has_an_inverse() {
        for a in 1..=255 {
            assert_eq!(mul(a, inv(a)), 1, "{a}");
        }
    }
}
