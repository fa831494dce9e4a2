//! Encoding, decoding and repair, through the public API.

use std::sync::Arc;

use fastrand::Rng;
use pbfs::code::{Cell, Code, Family, Params, Schedule, TooManyLost};

const FAMILIES: [Family; 4] = [Family::Rs, Family::C1, Family::C2, Family::C2Aligned];

/// An encoded stripe, against which schedules are checked.
struct Stripe {
    params: Params,
    /// By node, then column.
    symbols: Vec<Vec<Vec<u8>>>,
}

impl Stripe {
    fn encode(params: Params, data: &[u8]) -> Self {
        let (k, m) = (params.k(), params.m());
        let mut symbols = vec![vec![Vec::new(); m]; params.n()];
        let len = data.len() / (k * m);
        for i in 0..k * m {
            symbols[i % k][i / k] = data[i * len..][..len].to_vec();
        }
        let mut stripe = Self { params, symbols };
        let encoder = Code::new(params).encoder();
        let in_order = (0..k * m).map(|i| Cell { node: i % k, column: i / k });
        assert!(encoder.inputs().iter().copied().eq(in_order), "{params}");
        assert_eq!(encoder.outputs(), cells(params, k..params.n()), "{params}");
        for (cell, symbol) in encoder.outputs().iter().zip(stripe.run(&encoder)) {
            stripe.symbols[cell.node][cell.column] = symbol;
        }
        stripe
    }

    fn random(params: Params, len: usize, rng: &mut Rng) -> Self {
        let mut data = vec![0; params.k() * params.m() * len];
        rng.fill(&mut data);
        Self::encode(params, &data)
    }

    fn symbol(&self, cell: Cell) -> &[u8] {
        &self.symbols[cell.node][cell.column]
    }

    /// Hands `schedule` only the symbols that it asks for, and outputs full of rubbish.
    fn run(&self, schedule: &Schedule) -> Vec<Vec<u8>> {
        let inputs: Vec<&[u8]> = schedule.inputs().iter().map(|&c| self.symbol(c)).collect();
        let mut symbols = vec![vec![0xA5; self.symbols[0][0].len()]; schedule.outputs().len()];
        let mut outputs: Vec<&mut [u8]> = symbols.iter_mut().map(|s| &mut s[..]).collect();
        schedule.run(&inputs, &mut outputs);
        symbols
    }

    /// Returns the number of symbols read.
    fn check(&self, schedule: &Schedule, wanted: &[Cell], lost: &[usize]) -> usize {
        let (params, inputs) = (self.params, schedule.inputs());
        assert_eq!(schedule.outputs(), wanted, "{params} without {lost:?}");
        assert!(inputs.is_sorted_by(|a, b| a < b), "{params} without {lost:?}");
        assert!(inputs.iter().all(|cell| !lost.contains(&cell.node)), "{params} reads {lost:?}");
        for (&cell, symbol) in wanted.iter().zip(self.run(schedule)) {
            assert!(symbol == self.symbol(cell), "{params} without {lost:?}: {cell:?} is wrong");
        }
        inputs.len()
    }

    fn decode(&self, wanted: &[Cell], lost: &[usize]) -> usize {
        self.check(&Code::new(self.params).decoder(wanted, lost).unwrap(), wanted, lost)
    }

    fn repair(&self, node: usize) -> usize {
        self.check(&Code::new(self.params).repairer(node), &cells(self.params, [node]), &[node])
    }
}

fn cells(params: Params, nodes: impl IntoIterator<Item = usize>) -> Vec<Cell> {
    let cells_of = |node| (0..params.m()).map(move |column| Cell { node, column });
    nodes.into_iter().flat_map(cells_of).collect()
}

fn best(family: Family, k: usize, r: usize) -> Params {
    Params::choose(k, r, Some(family), None, None).unwrap()
}

/// The rows of a table: their parameters, and the two fields that follow.
fn table(text: &str) -> Vec<(Params, &str, &str)> {
    let rows = text.lines().skip(1).map(|line| {
        let fields: Vec<&str> = line.split('\t').collect();
        let [n, k, m, l] = [1, 2, 3, 4].map(|i| fields[i].parse::<usize>().unwrap());
        let params = Params::new(fields[0].parse().unwrap(), k, n - k, m, l).unwrap();
        (params, fields[5], fields[6])
    });
    let rows: Vec<_> = rows.collect();
    assert!(!rows.is_empty());
    rows
}

fn hex(text: &str) -> Vec<u8> {
    let byte = |i| u8::from_str_radix(&text[i..i + 2], 16).unwrap();
    (0..text.len()).step_by(2).map(byte).collect()
}

/// Every valid code with this many data and parity nodes.
fn all_codes(k: usize, r: usize) -> Vec<Params> {
    let shapes = (1..=64).flat_map(|m| (0..m).map(move |l| (m, l)));
    let tries = shapes.flat_map(|(m, l)| FAMILIES.map(|family| Params::new(family, k, r, m, l)));
    tries.flatten().collect()
}

/// Repairs `nodes`, and decodes after some random losses.
fn exercise(params: Params, len: usize, nodes: impl IntoIterator<Item = usize>, rng: &mut Rng) {
    let stripe = Stripe::random(params, len, rng);
    let whole = params.k() * params.m();
    let cost = params.repair_cost();
    assert!(params.cut_set_ratio() <= cost.mean_ratio && cost.mean_ratio <= 1.0, "{params}");
    for node in nodes {
        assert_eq!(stripe.repair(node), cost.symbols_read[node], "{params}, node {node}");
    }
    for count in [params.r(), rng.usize(1..=params.r())] {
        let mut lost: Vec<usize> = (0..params.n()).collect();
        rng.shuffle(&mut lost);
        lost.truncate(count);
        let mut wanted = cells(params, lost.iter().copied());
        assert!(stripe.decode(&wanted, &lost) <= whole, "{params} without {lost:?}");
        rng.shuffle(&mut wanted);
        wanted.truncate(rng.usize(1..=6));
        assert!(stripe.decode(&wanted, &lost) <= whole, "{params} without {lost:?}");
    }
}

#[test]
fn parity_matches_the_vectors() {
    for (params, data, parity) in table(include_str!("data/vectors.tsv")) {
        let stripe = Stripe::encode(params, &hex(data));
        let got: Vec<Vec<u8>> = stripe.symbols[params.k()..].iter().map(|n| n.concat()).collect();
        assert_eq!(got, parity.split(',').map(hex).collect::<Vec<_>>(), "{params}");
    }
}

#[test]
fn repairs_meet_the_table_of_costs() {
    let mut rng = Rng::with_seed(1);
    for (params, ratio, counts) in table(include_str!("data/repair-costs.tsv")) {
        let stripe = Stripe::random(params, 9, &mut rng);
        let limits: Vec<usize> = counts.split(',').map(|count| count.parse().unwrap()).collect();
        let read: Vec<usize> = (0..params.n()).map(|node| stripe.repair(node)).collect();
        assert_eq!(read.len(), limits.len());
        assert!(read.iter().zip(&limits).all(|(r, l)| r <= l), "{params}: {read:?}, not {limits:?}");
        let cost = params.repair_cost();
        assert_eq!(cost.symbols_read, read, "{params}");
        assert!(cost.mean_ratio <= ratio.parse::<f64>().unwrap() + 0.0001, "{params}");
    }
}

#[test]
fn every_loss_of_up_to_four_nodes_decodes_at_8_plus_4() {
    let mut rng = Rng::with_seed(2);
    for family in FAMILIES {
        let params = best(family, 8, 4);
        let stripe = Stripe::random(params, 8, &mut rng);
        for mask in (1u32..1 << 12).filter(|mask| mask.count_ones() <= 4) {
            let lost: Vec<usize> = (0..12).filter(|node| mask >> node & 1 == 1).collect();
            let all = cells(params, lost.iter().copied());
            let data: Vec<Cell> = all.iter().copied().filter(|cell| cell.node < 8).collect();
            for wanted in [&all[..], &data[..], &[all[rng.usize(..all.len())]]] {
                assert!(stripe.decode(wanted, &lost) <= 8 * params.m(), "{params}, {lost:?}");
            }
        }
    }
}

#[test]
fn every_small_code_repairs_and_decodes() {
    let mut rng = Rng::with_seed(3);
    for (k, r) in (1..=9).flat_map(|k| (1..=6).map(move |r| (k, r))) {
        for params in all_codes(k, r) {
            exercise(params, 5, 0..params.n(), &mut rng);
        }
    }
}

#[test]
fn too_many_losses_are_refused() {
    let code = Code::new(best(Family::C2, 4, 2));
    let wanted = [Cell { node: 0, column: 0 }];
    let error = code.decoder(&wanted, &[0, 3, 5]).unwrap_err();
    assert_eq!(error, TooManyLost { lost: 3, tolerated: 2 });
    assert!(code.decoder(&wanted, &[3, 0, 3]).is_ok(), "a node named twice is lost once");
}

#[test]
fn random_codes_repair_and_decode() {
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        let codes = all_codes(rng.usize(1..=40), rng.usize(2..=10));
        let params = codes[rng.usize(..codes.len())];
        let nodes = [rng.usize(..params.k()), rng.usize(params.k()..params.n())];
        exercise(params, rng.usize(1..700), nodes, &mut rng);
    }
}

#[test]
fn extreme_codes_repair_and_decode() {
    use Family::{C1, C2, C2Aligned, Rs};
    let mut rng = Rng::with_seed(4);
    for (family, k, r, m, subsets) in [
        (Rs, 1, 1, 1, 0),
        (Rs, 254, 1, 1, 0),
        (Rs, 1, 254, 1, 0),
        (Rs, 128, 127, 1, 0),
        (C1, 251, 4, 4, 3),
        (C1, 1, 254, 64, 1),
        (C1, 191, 64, 64, 3),
        (C1, 240, 15, 15, 14),
        (C2, 253, 2, 4, 1),
        (C2, 247, 8, 64, 7),
        (C2, 1, 32, 64, 1),
        (C2Aligned, 223, 32, 64, 1),
        (C2Aligned, 246, 9, 63, 6),
    ] {
        let params = Params::new(family, k, r, m, subsets).unwrap();
        exercise(params, 131, [0, k - 1, k, k + r - 1], &mut rng);
    }
}

#[test]
fn one_lost_data_symbol_takes_k_symbols_of_its_column() {
    let mut rng = Rng::with_seed(5);
    for params in all_codes(8, 4).into_iter().chain(all_codes(3, 5)) {
        let (k, stripe) = (params.k(), Stripe::random(params, 4, &mut rng));
        for cell in cells(params, 0..k) {
            // Any parity node may be lost as well, but for the one with this column's clean symbol.
            let paired = matches!(params.family(), Family::C2 | Family::C2Aligned);
            let clean = k + if paired { cell.column % params.r() } else { 0 };
            let others = (k..params.n()).filter(|&node| node != clean && rng.bool());
            let lost: Vec<usize> = others.chain([cell.node]).collect();
            let decoder = Code::new(params).decoder(&[cell], &lost).unwrap();
            assert_eq!(stripe.check(&decoder, &[cell], &lost), k, "{params}, {cell:?}");
            assert!(decoder.inputs().iter().all(|input| input.column == cell.column));
        }
    }
}

#[test]
fn several_losses_read_only_the_columns_that_they_depend_on() {
    for (family, group) in [(Family::C1, 1), (Family::C2, 4), (Family::C2Aligned, 4)] {
        let code = Code::new(best(family, 8, 4));
        for lost in [&[1, 6][..], &[0, 3, 9], &[0, 1, 2, 7], &[4, 5, 8, 11]] {
            for cell in cells(code.params(), [lost[0]]) {
                let decoder = code.decoder(&[cell], lost).unwrap();
                let last = decoder.inputs().iter().map(|input| input.column / group).max();
                assert_eq!(last, Some(cell.column / group), "{family}, {cell:?}, {lost:?}");
            }
        }
        // The first column has no piggybacks, so only a partner is read beyond Reed-Solomon's k.
        let decoder = code.decoder(&[Cell { node: 1, column: 0 }], &[1, 6]).unwrap();
        assert_eq!(decoder.inputs().len(), if group == 1 { 8 } else { 9 }, "{family}");
    }
}

#[test]
fn wanted_cells_may_repeat_survive_or_be_none() {
    let stripe = Stripe::random(best(Family::C2Aligned, 8, 4), 300, &mut Rng::with_seed(6));
    let [gone, parity, here] = [(2, 13), (9, 14), (3, 0)].map(|(node, column)| Cell { node, column });
    stripe.decode(&[parity, gone, here, gone, parity, here], &[2, 9]);
    assert_eq!(stripe.decode(&[here], &[]), 1);
    assert_eq!(stripe.decode(&[], &[2]), 0);
}

#[test]
fn any_byte_range_codes_alone() {
    let mut rng = Rng::with_seed(7);
    for family in FAMILIES {
        let params = best(family, 8, 4);
        // Long enough for several blocks, and for the encoder to write past the cache.
        let len = (3 << 20) / params.m() + 77;
        let whole = Stripe::random(params, len, &mut rng);
        whole.repair(5);
        whole.decode(&cells(params, [0, 6, 10]), &[0, 6, 10]);
        for range in [0..0, 0..1, 5..132, 65_000..66_001, len - 129..len] {
            let data = (0..8 * params.m()).flat_map(|i| &whole.symbols[i % 8][i / 8][range.clone()]);
            let part = Stripe::encode(params, &data.copied().collect::<Vec<u8>>());
            for cell in cells(params, 8..12) {
                assert_eq!(part.symbol(cell), &whole.symbol(cell)[range.clone()], "{params}");
            }
            part.repair(9);
        }
    }
}

#[test]
fn codes_and_schedules_are_shared() {
    let code = Code::new(best(Family::C1, 21, 4));
    let wanted = [Cell { node: 1, column: 2 }];
    let decoder = |lost: &[usize]| code.decoder(&wanted, lost).unwrap();
    assert!(Arc::ptr_eq(&decoder(&[1, 7]), &decoder(&[7, 1])));
    assert!(Arc::ptr_eq(&code.encoder(), &code.encoder()));
    let elsewhere = std::thread::scope(|scope| scope.spawn(|| code.repairer(3)).join().unwrap());
    assert!(Arc::ptr_eq(&code.repairer(3), &elsewhere));
}
