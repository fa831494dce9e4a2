//! The instructions of a program.

/// A buffer of a program. Inputs are numbered first, then outputs, then scratch.
pub type Slot = usize;

/// Sums that share their sources, so that each source is loaded once for several of them.
///
/// At each byte position the sources are taken in order, then the rows. No target may be a slot
/// that the pass reads, except that an echo or relay may overwrite the addend that only it reads.
#[derive(Clone, Debug)]
pub struct Pass {
    pub sources: Vec<Source>,
    pub rows: Vec<Row>,
}

#[derive(Clone, Copy, Debug)]
pub struct Source {
    pub slot: Slot,
    pub relay: Option<Relay>,
}

/// Adds a source to a running sum while it is in a register: `target = source + addend`.
#[derive(Clone, Copy, Debug)]
pub struct Relay {
    pub target: Slot,
    pub addend: Option<Slot>,
}

/// One result of a pass: `target = factors . sources + addends`.
#[derive(Clone, Debug)]
pub struct Row {
    pub target: Slot,
    /// One factor for each source of the pass.
    pub factors: Vec<u8>,
    /// Terms that only this row has, each with its factor.
    pub addends: Vec<(u8, Slot)>,
    pub echo: Option<Echo>,
}

/// A second result from a row while it is in a register: `target = factor * row + addend`.
#[derive(Clone, Copy, Debug)]
pub struct Echo {
    pub target: Slot,
    pub factor: u8,
    pub addend: Option<(u8, Slot)>,
}

/// One use of a slot.
#[derive(Clone, Copy)]
pub(super) enum Access {
    Read(Slot),
    Write(Slot),
}

impl Pass {
    /// Every use of a slot, in the order that they happen.
    pub(super) fn accesses(&self) -> Vec<Access> {
        let mut accesses = Vec::new();
        for source in &self.sources {
            accesses.push(Access::Read(source.slot));
            if let Some(relay) = source.relay {
                accesses.extend(relay.addend.map(Access::Read));
                accesses.push(Access::Write(relay.target));
            }
        }
        for row in &self.rows {
            accesses.extend(row.addends.iter().map(|&(_, slot)| Access::Read(slot)));
            accesses.push(Access::Write(row.target));
            if let Some(echo) = row.echo {
                accesses.extend(echo.addend.map(|(_, slot)| Access::Read(slot)));
                accesses.push(Access::Write(echo.target));
            }
        }
        accesses
    }

    /// Cuts the pass into pieces of at most `rows` rows and `sources` sources. Partial sums go from
    /// one piece to the next in the `rows` slots from `spare` on.
    pub(super) fn split(&self, rows: usize, sources: usize, spare: Slot) -> Vec<Self> {
        let count = self.sources.len().div_ceil(sources).max(1);
        let boundary = |piece: usize| piece * self.sources.len() / count;
        let mut pieces = Vec::new();
        for (band, rows) in self.rows.chunks(rows).enumerate() {
            for piece in 0..count {
                let range = boundary(piece)..boundary(piece + 1);
                let source = |&Source { slot, relay }| Source { slot, relay: relay.filter(|_| band == 0) };
                let row = |(i, whole): (usize, &Row)| {
                    let factors = whole.factors[range.clone()].to_vec();
                    let mut row = if piece + 1 == count {
                        Row { factors, addends: whole.addends.clone(), ..*whole }
                    } else {
                        Row { factors, addends: Vec::new(), target: spare + i, echo: None }
                    };
                    row.addends.extend((piece > 0).then_some((1, spare + i)));
                    row
                };
                pieces.push(Self {
                    sources: self.sources[range.clone()].iter().map(source).collect(),
                    rows: rows.iter().enumerate().map(row).collect(),
                });
            }
        }
        pieces
    }
}
