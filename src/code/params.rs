//! The parameters of a code, and which of them are valid.

use std::fmt;
use std::str::FromStr;

const MAX_NODES: usize = 255;
pub(super) const MAX_COLUMNS: usize = 64;

/// A construction, as described in `docs/codes.md`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Family {
    /// Plain Reed-Solomon.
    Rs,
    /// Few columns, so that a repair seeks little.
    C1,
    /// More columns, so that a repair reads less.
    C2,
    /// `C2` with its piggybacks placed so that a parity repair reads the least possible.
    C2Aligned,
}

impl Family {
    pub(super) const ALL: [Self; 4] = [Self::Rs, Self::C1, Self::C2, Self::C2Aligned];

    fn name(self) -> &'static str {
        match self {
            Self::Rs => "rs",
            Self::C1 => "c1",
            Self::C2 => "c2",
            Self::C2Aligned => "c2-aligned",
        }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Family {
    type Err = ParamError;

    fn from_str(name: &str) -> Result<Self, ParamError> {
        let known = Self::ALL.into_iter().find(|family| family.name() == name);
        known.ok_or_else(|| ParamError(format!("there is no code {name:?}; the codes are rs, c1, c2 and c2-aligned")))
    }
}

/// Why there is no such code. The message names the broken condition and the nearest valid choice.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParamError(String);

impl ParamError {
    pub(super) fn new(broken: &str, nearest: Params) -> Self {
        Self(format!("{broken}; the nearest valid choice is {nearest}"))
    }
}

/// A valid code. It fixes every byte of parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Params {
    family: Family,
    k: usize,
    r: usize,
    m: usize,
    subsets: usize,
}

impl Params {
    /// A code of `k` data nodes, `r` parity nodes and `m` columns, whose nodes are split into
    /// `subsets` sets (L). `rs` has `m` = 1 and `subsets` = 0. No input makes this panic.
    pub fn new(family: Family, k: usize, r: usize, m: usize, subsets: usize) -> Result<Self, ParamError> {
        match Self::nearest(family, k, r, m, subsets) {
            (params, None) => Ok(params),
            (nearest, Some(broken)) => Err(ParamError::new(&broken, nearest)),
        }
    }

    /// Moves each number to the nearest that is valid, and names the first condition that forced a
    /// move. Being the only constructor, this is the definition of validity.
    pub(super) fn nearest(family: Family, k: usize, r: usize, m: usize, subsets: usize) -> (Self, Option<String>) {
        let mut broken = None;
        let mut fit = |name: &str, given: usize, valid: usize, condition: &str| {
            if given != valid && broken.is_none() {
                broken = Some(format!("{family} needs {condition}, but {name} is {given}"));
            }
            valid
        };

        let r = fit("r", r, r.max(1), "at least 1 parity node (r >= 1)");
        let k = fit("k", k, k.max(1), "at least 1 data node (k >= 1)");
        let too_wide = "at most 255 nodes (k + r <= 255)";
        let r = fit("r", r, r.min(MAX_NODES - 1), too_wide);
        let r = match family {
            Family::Rs => r,
            Family::C1 => fit("r", r, r.max(4), "at least 4 parity nodes (r >= 4)"),
            Family::C2 | Family::C2Aligned => {
                fit("r", r, r.clamp(2, MAX_COLUMNS / 2), "2 to 32 parity nodes (2 <= r <= 32)")
            }
        };
        fit("k + r", k.saturating_add(r), k.saturating_add(r).min(MAX_NODES), too_wide);
        let k = k.min(MAX_NODES - r);

        let (m, subsets) = match family {
            Family::Rs => {
                (fit("m", m, 1, "a sub-packetization of 1 (m = 1)"), fit("L", subsets, 0, "0 subsets (L = 0)"))
            }
            Family::C1 => {
                let m = fit("m", m, m.clamp(2, r), "a sub-packetization of 2 <= m <= r");
                let m = fit("m", m, m.min(MAX_COLUMNS), "a sub-packetization of m <= 64");
                let l = fit("L", subsets, subsets.clamp(1, m - 1), "1 <= L < m subsets");
                let roomy = "subsets of at least r nodes (floor(n / L) >= r)";
                (m, fit("L", l, l.min((k + r) / r), roomy))
            }
            Family::C2 | Family::C2Aligned => {
                let s = (m.saturating_add(r / 2) / r).clamp(2, r);
                fit("m", m, s * r, "a sub-packetization of m = s * r with 2 <= s <= r");
                let s = s.min(MAX_COLUMNS / r);
                let m = fit("m", m, s * r, "a sub-packetization of m <= 64");
                let l = fit("L", subsets, subsets.clamp(1, s - 1), "1 <= L < m / r subsets");
                (m, fit("L", l, l.min(k), "no more subsets than data nodes (L <= k)"))
            }
        };
        (Self { family, k, r, m, subsets }, broken)
    }

    /// The construction.
    pub fn family(&self) -> Family {
        self.family
    }

    /// Nodes in a stripe: `k + r`.
    pub fn n(&self) -> usize {
        self.k + self.r
    }

    /// Data nodes.
    pub fn k(&self) -> usize {
        self.k
    }

    /// Parity nodes, and so the number of nodes that may be lost.
    pub fn r(&self) -> usize {
        self.r
    }

    /// The sub-packetization: symbols on each node.
    pub fn m(&self) -> usize {
        self.m
    }

    /// L, the number of sets that nodes are split into; 0 for `rs`.
    pub fn subsets(&self) -> usize {
        self.subsets
    }
}

impl fmt::Display for Params {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { family, k, r, m, subsets } = self;
        f.pad(&match family {
            Family::Rs => format!("rs {k}+{r}"),
            _ => format!("{family} {k}+{r} (m={m}, L={subsets})"),
        })
    }
}
