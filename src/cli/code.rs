//! Turns the code options into a code: for a new pool, for one that exists, and for a recode.

use super::args::{Construction, ShapeArgs};
use super::exit::{Failure, Result};
use crate::code::{ParamError, Params};
use crate::error::Error;
use crate::pool::Label;

const WIDEST_DEFAULT: usize = 16;

fn default_parity(disks: usize) -> usize {
    match disks {
        ..=4 => 1,
        5..=7 => 2,
        8..=10 => 3,
        _ => 4,
    }
}

impl Construction {
    /// For each code that fits, its best parameters; best first.
    pub fn candidates(self, k: usize, r: usize) -> Result<Vec<Params>, ParamError> {
        Params::candidates(k, r, self.code, self.sub_packetization, self.subsets)
    }

    fn choose(self, k: usize, r: usize) -> Result<Params, ParamError> {
        Params::choose(k, r, self.code, self.sub_packetization, self.subsets)
    }

    /// The code to recode to.
    pub fn change(self, current: Params, k: Option<usize>, r: Option<usize>) -> Result<Params, ParamError> {
        let (k, r) = (k.unwrap_or(current.k()), r.unwrap_or(current.r()));
        let same_width = (k, r) == (current.k(), current.r());
        if same_width && self.contradiction(current).is_none() {
            return Ok(current);
        }
        let by_default = Self::default().choose(current.k(), current.r())?.family() == current.family();
        let kept = Self { code: self.code.or(Some(current.family()).filter(|_| same_width || !by_default)), ..self };
        kept.choose(k, r).or_else(|_| self.choose(k, r))
    }

    fn contradiction(self, code: Params) -> Option<String> {
        differs("--code", self.code, code.family())
            .or_else(|| differs("--sub-packetization", self.sub_packetization, code.m()))
            .or_else(|| differs("--subsets", self.subsets, code.subsets()))
    }
}

fn differs<T: PartialEq + std::fmt::Display>(flag: &str, given: Option<T>, actual: T) -> Option<String> {
    given.filter(|given| *given != actual).map(|given| format!("{flag} {given}"))
}

impl ShapeArgs {
    /// The code of a new pool.
    pub fn choose(self, disks: usize) -> Result<Params> {
        let parity = default_parity(disks);
        let r = self.parity.unwrap_or(self.data.map_or(parity, |k| parity.min(disks.saturating_sub(k)).max(1)));
        let k = self.data.unwrap_or(disks.min(WIDEST_DEFAULT).saturating_sub(r).max(1));
        let needed = k.saturating_add(r);
        if needed > disks {
            return Err(Failure::Usage(format!(
                "too few disks: {k} data and {r} parity need {needed}, and --disks names {disks}; \
                 name more, as in --disks d1..d{needed}{}",
                if disks > 1 { ", or lower --data or --parity" } else { "" }
            )));
        }
        Ok(self.construction.choose(k, r)?)
    }

    /// Refuses options that the pool does not have.
    pub fn check(self, label: &Label) -> Result<(), Error> {
        let code = label.code;
        let flag = differs("--data", self.data, code.k()).or_else(|| differs("--parity", self.parity, code.r()));
        if let Some(flag) = flag.or_else(|| self.construction.contradiction(code)) {
            return Err(Error::refused(format!(
                "{flag} contradicts the pool, which is {code}; mount without code options, and change it with `pbfs recode`"
            )));
        }
        // A pool of the default size has two sizes, and either may be named.
        let unless_longest = self.shard_size.filter(|&size| size != u64::from(label.longest_shard()));
        differs("--shard-size", unless_longest, label.shard_size.into()).map_or(Ok(()), |flag| {
            let size = label.longest_shard();
            Err(Error::refused(format!("{flag} contradicts the pool, whose shards have {size} bytes; leave it out")))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Family;

    #[test]
    fn defaults_follow_the_number_of_disks() {
        let width = |disks, data, parity| {
            ShapeArgs { data, parity, ..ShapeArgs::default() }.choose(disks).ok().map(|code| (code.k(), code.r()))
        };
        let expected = [(2, 1, 1), (4, 3, 1), (5, 3, 2), (7, 5, 2), (8, 5, 3), (10, 7, 3), (11, 7, 4), (30, 12, 4)];
        for (disks, k, r) in expected {
            assert_eq!(width(disks, None, None), Some((k, r)));
        }
        assert_eq!(width(12, Some(10), None), Some((10, 2)));
        assert_eq!(width(16, Some(8), None), Some((8, 4)));
        assert_eq!(width(12, None, Some(2)), Some((10, 2)));
        for (disks, data, parity) in
            [(1, None, None), (4, Some(4), None), (4, None, Some(4)), (4, Some(usize::MAX), None)]
        {
            assert_eq!(width(disks, data, parity), None);
        }
        assert_eq!(ShapeArgs::default().choose(12).unwrap().to_string(), "c2-aligned 8+4 (m=16, L=3)");
    }

    #[test]
    fn a_recode_keeps_what_was_chosen_by_hand() {
        let open = Construction::default();
        let by_hand = Params::new(Family::C1, 8, 4, 2, 1).unwrap();
        assert_eq!(open.change(by_hand, None, None), Ok(by_hand));
        assert_eq!(open.change(by_hand, Some(7), None), Params::choose(7, 4, Some(Family::C1), None, None));
        assert_eq!(open.change(by_hand, None, Some(2)), open.choose(8, 2));
        let by_default = open.choose(2, 1).unwrap();
        assert_eq!(open.change(by_default, Some(8), Some(4)), open.choose(8, 4));
        let rs = Construction { code: Some(Family::Rs), ..open };
        assert_eq!(rs.change(by_hand, None, None).unwrap().to_string(), "rs 8+4");
    }
}
