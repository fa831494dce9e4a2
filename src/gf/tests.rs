//! Every kernel that this processor has, against the portable one and against plain arithmetic.

use super::kernel::{Kernel, LINE};
use super::{Echo, Pass, Program, Relay, Row, Slot, Source, mul};

const INPUTS: usize = 30;
const GUARD: u8 = 0x5A;

/// Xorshift, because `scripts/test-neon` builds this module without any crates.
struct Rng(u64);

impl Rng {
    fn below(&mut self, bound: usize) -> usize {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        (self.0 >> 16) as usize % bound
    }

    fn byte(&mut self) -> u8 {
        self.below(256) as u8
    }

    fn term(&mut self, slots: usize) -> (u8, Slot) {
        ([1, self.byte()][self.below(2)], self.below(slots))
    }
}

/// Passes of any shape, each reading earlier results, and then one that mixes all those results,
/// which are scratch, into three outputs. Returns them with the number of scratch slots.
fn random_passes(rng: &mut Rng) -> (Vec<Pass>, usize) {
    let first = INPUTS + 3;
    let mut end = first;
    let mut passes = Vec::new();
    for _ in 0..3 {
        let readable: Vec<Slot> = (0..INPUTS).chain(first..end).collect();
        let term = |rng: &mut Rng| {
            let (factor, index) = rng.term(readable.len());
            (factor, readable[index])
        };
        let mut fresh = || {
            end += 1;
            end - 1
        };
        let mut pass = Pass { sources: Vec::new(), rows: Vec::new() };
        let mut running = None;
        for _ in 0..rng.below(28) {
            let relay = match (rng.below(5), running) {
                (0, _) => Some(Relay { target: fresh(), addend: None }),
                (1, _) => Some(Relay { target: fresh(), addend: Some(term(rng).1) }),
                (2 | 3, Some(target)) => Some(Relay { target, addend: running }),
                _ => None,
            };
            running = relay.map(|relay| relay.target).or(running);
            pass.sources.push(Source { slot: term(rng).1, relay });
        }
        for _ in 0..=rng.below(7) {
            pass.rows.push(Row {
                target: fresh(),
                factors: pass.sources.iter().map(|_| rng.byte()).collect(),
                addends: (0..rng.below(7)).map(|_| term(rng)).collect(),
                echo: (rng.below(2) == 0).then(|| Echo {
                    target: fresh(),
                    factor: rng.byte(),
                    addend: (rng.below(2) == 0).then(|| term(rng)),
                }),
            });
        }
        passes.push(pass);
    }
    let mut row = |target, echo| Row {
        target,
        factors: (first..end).map(|_| rng.byte().max(1)).collect(),
        addends: Vec::new(),
        echo,
    };
    let echo = Echo { target: INPUTS + 2, factor: 3, addend: None };
    passes.push(Pass {
        sources: (first..end).map(|slot| Source { slot, relay: None }).collect(),
        rows: vec![row(INPUTS, None), row(INPUTS + 1, Some(echo))],
    });
    (passes, end - first)
}

/// What `passes` mean, for one byte of each slot.
fn evaluate(passes: &[Pass], slots: &mut [u8]) {
    for pass in passes {
        for source in &pass.sources {
            if let Some(Relay { target, addend }) = source.relay {
                slots[target] = slots[source.slot] ^ addend.map_or(0, |slot| slots[slot]);
            }
        }
        for row in &pass.rows {
            let shared = row.factors.iter().zip(&pass.sources).map(|(&f, s)| (f, s.slot));
            let terms = shared.chain(row.addends.iter().copied());
            slots[row.target] = terms.fold(0, |sum, (f, slot)| sum ^ mul(f, slots[slot]));
            if let Some(Echo { target, factor, addend }) = row.echo {
                let addend = addend.map_or(0, |(f, slot)| mul(f, slots[slot]));
                slots[target] = mul(factor, slots[row.target]) ^ addend;
            }
        }
    }
}

/// Runs `program` with each output that many bytes past a cache line, and checks that nothing
/// around the outputs changes.
fn run(program: &Program, kernel: Kernel, stream: bool, inputs: &[&[u8]], skews: [usize; 3]) -> [Vec<u8>; 3] {
    let len = inputs[0].len();
    let mut buffers = skews.map(|skew| {
        let buffer = vec![GUARD; len + 6 * LINE];
        (buffer.as_ptr().align_offset(LINE) + 2 * LINE + skew, buffer)
    });
    let mut outputs = buffers.each_mut().map(|(start, buffer)| &mut buffer[*start..][..len]);
    program.run_with(kernel, stream, inputs, &mut outputs);
    buffers.map(|(start, mut buffer)| {
        let output = buffer.drain(start..start + len).collect();
        assert!(buffer.iter().all(|&byte| byte == GUARD), "{kernel:?} wrote outside an output");
        output
    })
}

fn portable() -> Kernel {
    *Kernel::available().last().unwrap()
}

fn random_bytes(len: usize, rng: &mut Rng) -> Vec<u8> {
    (0..len).map(|_| rng.byte()).collect()
}

#[test]
fn the_portable_kernel_computes_what_passes_mean() {
    for seed in 1..=100 {
        let mut rng = Rng(seed);
        let (passes, scratch) = random_passes(&mut rng);
        let len = 1 + rng.below(300);
        let bytes = random_bytes(INPUTS * len, &mut rng);
        let inputs: Vec<&[u8]> = bytes.chunks(len).collect();
        let program = Program::new(INPUTS, 3, scratch, &passes);
        let outputs = run(&program, portable(), false, &inputs, [rng.below(LINE); 3]);
        for at in 0..len {
            let mut slots: Vec<u8> = inputs.iter().map(|input| input[at]).collect();
            slots.resize(INPUTS + 3 + scratch, 0);
            evaluate(&passes, &mut slots);
            assert_eq!(outputs.each_ref().map(|o| o[at]), slots[INPUTS..][..3], "seed {seed}");
        }
    }
}

#[test]
fn every_kernel_agrees_with_the_portable_one_at_any_length_and_alignment() {
    println!("kernels: {:?}", Kernel::available());
    let edges = [0, 1, 63, 64, 127, 128, 129, 191, 192, 255, 256, 257, 4096, 20_001];
    for (seed, len) in (1..).zip(edges.into_iter().chain((130..1500).step_by(17))) {
        let mut rng = Rng(seed);
        let (passes, scratch) = random_passes(&mut rng);
        let program = Program::new(INPUTS, 3, scratch, &passes);
        let bytes = random_bytes(INPUTS * (len + LINE), &mut rng);
        let inputs: Vec<&[u8]> = bytes.chunks(len + LINE).map(|c| &c[rng.below(LINE)..][..len]).collect();
        let expected = run(&program, portable(), false, &inputs, [0; 3]);
        for &kernel in Kernel::available() {
            for skews in [[0; 3], [rng.below(LINE); 3], [0; 3].map(|_| rng.below(LINE))] {
                for stream in [false, true] {
                    let outputs = run(&program, kernel, stream, &inputs, skews);
                    assert!(outputs == expected, "{kernel:?}, seed {seed}, {skews:?}, {stream}");
                }
            }
        }
    }
}

#[test]
fn every_kernel_knows_every_product() {
    let input: Vec<u8> = (0..=255).collect();
    let row = |factor| Row { target: 1 + usize::from(factor), factors: vec![factor], addends: Vec::new(), echo: None };
    let pass = Pass { sources: vec![Source { slot: 0, relay: None }], rows: (0..=255).map(row).collect() };
    let program = Program::new(1, 256, 0, &[pass]);
    let expected: Vec<u8> = (0..=255).flat_map(|a| (0..=255).map(move |b| mul(a, b))).collect();
    for &kernel in Kernel::available() {
        let mut products = vec![GUARD; 256 * 256];
        program.run_with(kernel, false, &[&input], &mut products.chunks_mut(256).collect::<Vec<_>>());
        assert!(products == expected, "{kernel:?}");
    }
}

fn copy(from: Slot, to: Slot) -> Program {
    let row = Row { target: to, factors: Vec::new(), addends: vec![(1, from)], echo: None };
    Program::new(1, 1, 0, &[Pass { sources: Vec::new(), rows: vec![row] }])
}

#[test]
#[should_panic(expected = "writes to an input")]
fn a_program_may_not_write_its_inputs() {
    copy(0, 0);
}

#[test]
#[should_panic(expected = "differ in length")]
fn buffers_must_have_one_length() {
    copy(0, 1).run(&[&[0; 200]], &mut [&mut [0; 201]]);
}
