//! Which codes exist, and which one is chosen.

use pbfs::code::Family::{self, C1, C2, C2Aligned, Rs};
use pbfs::code::{Code, Params};

const FAMILIES: [Family; 4] = [Rs, C1, C2, C2Aligned];

/// The conditions as `docs/codes.md` states them.
fn is_valid(family: Family, k: usize, r: usize, m: usize, l: usize) -> bool {
    let fits = k >= 1 && r >= 1 && k.saturating_add(r) <= 255 && m <= 64;
    fits && match family {
        Rs => m == 1 && l == 0,
        C1 => r >= 4 && (2..=r).contains(&m) && (1..m).contains(&l) && (k + r) / l >= r,
        C2 | C2Aligned => m.is_multiple_of(r) && (2..=r).contains(&(m / r)) && (1..m / r).contains(&l) && l <= k,
    }
}

#[test]
fn exactly_the_documented_parameters_are_valid() {
    let nodes = [0, 1, 2, 3, 4, 5, 8, 9, 32, 33, 70, 251, 254, 255, 256, usize::MAX];
    let columns = [0, 1, 2, 3, 4, 6, 8, 9, 16, 20, 63, 64, 65, 66, 72, usize::MAX];
    let subsets = [0, 1, 2, 3, 4, 7, 64, usize::MAX];
    for (k, r) in nodes.into_iter().flat_map(|k| nodes.map(|r| (k, r))) {
        for (m, l) in columns.into_iter().flat_map(|m| subsets.map(|l| (m, l))) {
            for family in FAMILIES {
                let made = Params::new(family, k, r, m, l).ok();
                let fields = made.map(|p| (p.family(), p.k(), p.r(), p.m(), p.subsets()));
                let asked = (family, k, r, m, l);
                assert_eq!(fields, is_valid(family, k, r, m, l).then_some(asked), "{asked:?}");
            }
        }
    }
}

#[test]
fn a_choice_honours_the_request_or_suggests_a_valid_code() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..3000 {
        let mut number = |most: usize| match rng.u8(..20) {
            0 => usize::MAX,
            1 => rng.usize(250..260),
            _ => rng.usize(..=most),
        };
        let (k, r, m, l) = (number(12), number(6), number(17), number(4));
        let family = FAMILIES.get(rng.usize(..6)).copied();
        let (m, l) = (rng.bool().then_some(m), rng.bool().then_some(l));
        let request = (k, r, family, m, l);
        match Params::choose(k, r, family, m, l) {
            Ok(p) => {
                let asked = (family.map(|_| p.family()), m.map(|_| p.m()), l.map(|_| p.subsets()));
                assert_eq!((p.k(), p.r(), asked.0, asked.1, asked.2), request);
            }
            Err(error) => {
                let message = error.to_string();
                let (family, rest) = message.split_once("choice is ").unwrap().1.split_once(' ').unwrap();
                let numbers = rest.split(|c: char| !c.is_ascii_digit()).flat_map(str::parse);
                let n: Vec<usize> = numbers.chain([1, 0]).collect();
                let valid = is_valid(family.parse().unwrap(), n[0], n[1], n[2], n[3]);
                assert!(valid, "{request:?}: {message}");
            }
        }
    }
}

#[test]
fn errors_name_the_condition_and_the_nearest_choice() {
    for (result, condition, nearest) in [
        (Params::new(C1, 8, 3, 3, 1), "(r >= 4), but r is 3", "c1 8+4 (m=3, L=1)"),
        (Params::new(C1, 4, 4, 4, 3), "(floor(n / L) >= r), but L is 3", "c1 4+4 (m=4, L=2)"),
        (Params::new(C2, 8, 4, 15, 2), "m = s * r", "c2 8+4 (m=16, L=2)"),
        (Params::new(C2, 9, 9, 81, 2), "m <= 64", "c2 9+9 (m=63, L=2)"),
        (Params::new(C2, 2, 4, 16, 3), "(L <= k)", "c2 2+4 (m=16, L=2)"),
        (Params::new(Rs, 254, 2, 1, 0), "k + r is 256", "rs 253+2"),
        (Params::choose(0, 2, None, None, None), "k is 0", "c2-aligned 1+2 (m=4, L=1)"),
        (Params::choose(8, 4, Some(C2), None, Some(4)), "L is 4", "c2 8+4 (m=16, L=3)"),
        (Params::choose(8, 4, None, Some(17), None), "m is 17", "c2-aligned 8+4 (m=16, L=3)"),
        (Params::choose(3, 1, None, Some(4), None), "m is 4", "rs 3+1"),
    ] {
        let message = result.unwrap_err().to_string();
        assert!(message.contains(condition) && message.ends_with(nearest), "{message}");
    }
}

#[test]
fn families_parse_from_their_names() {
    assert_eq!(FAMILIES.map(|f| f.to_string()), ["rs", "c1", "c2", "c2-aligned"]);
    for family in FAMILIES {
        assert_eq!(family.to_string().parse(), Ok(family));
    }
    let message = "c3".parse::<Family>().unwrap_err().to_string();
    assert!(message.contains("\"c3\"") && message.contains("c2-aligned"), "{message}");
}

#[test]
fn candidates_come_best_first() {
    let names = |k, r| -> Vec<String> {
        let candidates = Params::candidates(k, r, None, None, None).unwrap();
        candidates.iter().map(Params::to_string).collect()
    };
    let expected = ["c2-aligned 8+4 (m=16, L=3)", "c2 8+4 (m=16, L=3)", "c1 8+4 (m=4, L=3)", "rs 8+4"];
    assert_eq!(names(8, 4), expected);
    assert_eq!(names(3, 1), ["rs 3+1"]);
    assert_eq!(names(1, 4)[0], "rs 1+4", "nothing beats copying a replica");
}

#[test]
fn the_best_ratios_are_the_documented_ones() {
    for (k, r, ratios, bound) in [
        (4, 2, [None, Some(0.958), Some(0.875)], 0.625),
        (6, 3, [None, Some(0.685), Some(0.642)], 0.444),
        (8, 4, [Some(0.727), Some(0.585), Some(0.534)], 0.344),
        (10, 4, [Some(0.713), Some(0.588), Some(0.545)], 0.325),
        (18, 6, [Some(0.586), Some(0.475), Some(0.443)], 0.213),
    ] {
        for (family, ratio) in [C1, C2, C2Aligned].into_iter().zip(ratios) {
            let best = Params::choose(k, r, Some(family), None, None).ok();
            assert_eq!(best.is_some(), ratio.is_some(), "{family} {k}+{r}");
            if let Some((best, ratio)) = best.zip(ratio) {
                assert!((best.repair_cost().mean_ratio - ratio).abs() < 0.00051, "{best}");
                assert!((best.cut_set_ratio() - bound).abs() < 0.00051, "{best}");
            }
        }
    }
}

#[test]
fn runs_are_counted_as_the_repairers_read_them() {
    for params in
        [(8, 4), (4, 2), (2, 5)].iter().flat_map(|&(k, r)| Params::candidates(k, r, None, None, None).unwrap())
    {
        let code = Code::new(params);
        let runs = |node| {
            let repairer = code.repairer(node);
            repairer.inputs().chunk_by(|a, b| (a.node, a.column + 1) == (b.node, b.column)).count()
        };
        let mean = (0..params.n()).map(runs).sum::<usize>() as f64 / params.n() as f64;
        assert_eq!(params.repair_cost().mean_runs, mean, "{params}");
    }
}
