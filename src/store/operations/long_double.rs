//! The arithmetic of `INCRBYFLOAT`, which servers on x86 do in 80 bits and print to 17 decimals.

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

use crate::encoding::number::parse_score;

/// A number with the 64-bit mantissa of C's `long double` on x86.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub(super) const ZERO: Self = Self(X87DoubleExtended::ZERO);
    const LONGEST_TEXT: usize = 5 << 10;

    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        if text.len() >= Self::LONGEST_TEXT {
            return None;
        }
        // The parser of doubles decides what is well-formed, and knows the spellings of infinity.
        let rough = parse_score(text)?;
        if !text.iter().any(u8::is_ascii_digit) {
            return Some(Self(if rough < 0.0 {
                -X87DoubleExtended::INFINITY
            } else {
                X87DoubleExtended::INFINITY
            }));
        }
        let parsed =
            X87DoubleExtended::from_str_r(str::from_utf8(text).ok()?, Round::NearestTiesToEven).ok()?;
        let rounded_away =
            parsed.value.is_infinite() || (parsed.value.is_zero() && parsed.status != Status::OK);
        (!rounded_away).then_some(Self(parsed.value))
    }

    pub(crate) fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum as it is stored: plain decimals with no zeros at the end. `None` unless it is finite.
    pub(super) fn sum_as_text(self, other: Self) -> Option<String> {
        let sum = (self.0 + other.0).value;
        if !sum.is_finite() {
            return None;
        }
        let bits = sum.to_bits();
        // The mantissa is a whole number here, so its 63 fraction bits join the bias of the exponent.
        let mantissa = bits as u64;
        let exponent = ((bits >> 64) & 0x7fff) as i32 - 16383 - 63;
        let digits = match u32::try_from(exponent) {
            Ok(doublings) => whole_digits(mantissa, doublings),
            Err(_) => fraction_digits(mantissa, exponent.unsigned_abs()),
        };
        Some(if sum.is_negative() && digits != "0" { format!("-{digits}") } else { digits })
    }
}

/// `mantissa / 2^halvings`, rounded half to even at the 17th decimal.
fn fraction_digits(mantissa: u64, halvings: u32) -> String {
    const SCALE: u128 = 10u128.pow(17);
    let scaled = u128::from(mantissa) * SCALE;
    let halvings = halvings.min(127);
    let floor = scaled >> halvings;
    let rest = scaled & ((1 << halvings) - 1);
    let half = 1 << (halvings - 1);
    let rounded = floor + u128::from(rest > half || (rest == half && floor % 2 == 1));
    let text = format!("{}.{:017}", rounded / SCALE, rounded % SCALE);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// `mantissa * 2^doublings`.
fn whole_digits(mantissa: u64, doublings: u32) -> String {
    const BASE: u64 = 10u64.pow(18);
    let mut limbs = vec![mantissa % BASE, mantissa / BASE];
    for _ in 0..doublings {
        let mut carry = 0;
        for limb in &mut limbs {
            let doubled = 2 * *limb + carry;
            *limb = doubled % BASE;
            carry = doubled / BASE;
        }
        if carry > 0 {
            limbs.push(carry);
        }
    }
    let text: String = limbs.iter().rev().map(|limb| format!("{limb:018}")).collect();
    text.trim_start_matches('0').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_are_those_of_a_server() {
        let cases = [
            ("0.1", "0.2", "0.3"),
            ("1000", ".1", "1000.09999999999999998"),
            ("0.1", "1e30", "1000000000000000000024696061952"),
            ("-1e-30", "0", "0"),
            ("+5.", "-7.5", "-2.5"),
        ];
        for (one, other, sum) in cases {
            let [one, other] = [one, other].map(|text| LongDouble::parse(text.as_bytes()).unwrap());
            assert_eq!(one.sum_as_text(other).unwrap(), sum);
        }
        for text in ["", "nan", " 1", "1e5000", "1e-5000", "1e99999999999999999999", "1e", "."] {
            assert!(LongDouble::parse(text.as_bytes()).is_none(), "{text}");
        }
    }
}
