//! The codes, through their public API.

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
        let in_order = (0..k * m).map(|i| Cell {
            node: i % k,
            column: i / k,
        });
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
        assert!(
            inputs.is_sorted_by(|a, b| a < b),
            "{params} without {lost:?}"
        );
        assert!(
            inputs.iter().all(|cell| !lost.contains(&cell.node)),
            "{params} reads {lost:?}"
        );
        for (&cell, symbol) in wanted.iter().zip(self.run(schedule)) {
            assert!(
                symbol == self.symbol(cell),
                "{params} without {lost:?}: {cell:?} is wrong"
            );
        }
        inputs.len()
    }

    fn decode(&self, wanted: &[Cell], lost: &[usize]) -> usize {
        self.check(
            &Code::new(self.params).decoder(wanted, lost).unwrap(),
            wanted,
            lost,
        )
    }

    fn repair(&self, node: usize) -> usize {
        self.check(
            &Code::new(self.params).repairer(node),
            &cells(self.params, [node]),
            &[node],
        )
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
    assert!(
        params.cut_set_ratio() <= cost.mean_ratio && cost.mean_ratio <= 1.0,
        "{params}"
    );
    for node in nodes {
        assert_eq!(
            stripe.repair(node),
            cost.symbols_read[node],
            "{params}, node {node}"
        );
    }
    for count in [params.r(), rng.usize(1..=params.r())] {
        let mut lost: Vec<usize> = (0..params.n()).collect();
        rng.shuffle(&mut lost);
        lost.truncate(count);
        let mut wanted = cells(params, lost.iter().copied());
        assert!(
            stripe.decode(&wanted, &lost) <= whole,
            "{params} without {lost:?}"
        );
        rng.shuffle(&mut wanted);
        wanted.truncate(rng.usize(1..=6));
        assert!(
            stripe.decode(&wanted, &lost) <= whole,
            "{params} without {lost:?}"
        );
    }
}

#[test]
fn parity_matches_the_vectors() {
    for (params, data, parity) in table(include_str!("data/vectors.tsv")) {
        let stripe = Stripe::encode(params, &hex(data));
        let got: Vec<Vec<u8>> = stripe.symbols[params.k()..]
            .iter()
            .map(|n| n.concat())
            .collect();
        assert_eq!(
            got,
            parity.split(',').map(hex).collect::<Vec<_>>(),
            "{params}"
        );
    }
}

#[test]
fn repairs_meet_the_table_of_costs() {
    let mut rng = Rng::with_seed(1);
    for (params, ratio, counts) in table(include_str!("data/repair-costs.tsv")) {
        let stripe = Stripe::random(params, 9, &mut rng);
        let limits: Vec<usize> = counts
            .split(',')
            .map(|count| count.parse().unwrap())
            .collect();
        let read: Vec<usize> = (0..params.n()).map(|node| stripe.repair(node)).collect();
        assert_eq!(read.len(), limits.len());
        assert!(
            read.iter().zip(&limits).all(|(r, l)| r <= l),
            "{params}: {read:?}, not {limits:?}"
        );
        let cost = params.repair_cost();
        assert_eq!(cost.symbols_read, read, "{params}");
        assert!(
            cost.mean_ratio <= ratio.parse::<f64>().unwrap() + 0.0001,
            "{params}"
        );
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
                assert!(
                    stripe.decode(wanted, &lost) <= 8 * params.m(),
                    "{params}, {lost:?}"
                );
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
    assert_eq!(
        error,
        TooManyLost {
            lost: 3,
            tolerated: 2
        }
    );
    assert!(
        code.decoder(&wanted, &[3, 0, 3]).is_ok(),
        "a node named twice is lost once"
    );
}
