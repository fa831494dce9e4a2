//! Times the pbfs codec against ISA-L's Reed-Solomon, on one thread at 8+4, and prints TSV.
//!
//! The two take turns on the same page-aligned buffers, and each is credited with its best turn.
//! Rates count the data in a stripe for `encode` and `decode`, and the shard rebuilt for `repair`.

mod isal;

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use isal::Isal;
use pbfs::code::{Cell, Code, Family, Params, Schedule};

const K: usize = 8;
const N: usize = 12;
const MIB: usize = 1 << 20;
const PAGE: usize = 4096;

/// One row of the table: the same shards computed by both contenders, once for each case.
struct Job {
    name: &'static str,
    /// Shards' worth of bytes that one case counts for.
    shards: usize,
    cases: Vec<Case>,
}

struct Case {
    schedule: Arc<Schedule>,
    /// The nodes computed. ISA-L reads the first `K` others.
    targets: Range<usize>,
}

fn jobs(code: &Code) -> Vec<Job> {
    let decode = |targets: Range<usize>| {
        let lost: Vec<usize> = targets.clone().collect();
        let cells = |node| (0..code.params().m()).map(move |column| Cell { node, column });
        let wanted: Vec<Cell> = targets.clone().flat_map(cells).collect();
        let schedule = code.decoder(&wanted, &lost).expect("at most r are lost");
        vec![Case { schedule, targets }]
    };
    let encode = vec![Case { schedule: code.encoder(), targets: K..N }];
    let repair = |node| Case { schedule: code.repairer(node), targets: node..node + 1 };
    vec![
        Job { name: "encode", shards: K, cases: encode },
        Job { name: "repair", shards: 1, cases: (0..N).map(repair).collect() },
        Job { name: "decode-1", shards: K, cases: decode(0..1) },
        Job { name: "decode-4", shards: K, cases: decode(0..4) },
    ]
}

/// Mean seconds of one case, for pbfs and for ISA-L. Also checks what they compute.
fn time(job: &Job, params: Params, stripe: &mut [u8], out: &mut [u8], budget: Duration) -> [f64; 2] {
    let shard = stripe.len() / N;
    let symbol = shard / params.m();
    let mut total = [0.0; 2];
    for Case { schedule, targets } in &job.cases {
        let at = |cell: &Cell| &stripe[cell.node * shard + cell.column * symbol..][..symbol];
        let symbols: Vec<&[u8]> = schedule.inputs().iter().map(at).collect();
        let sources: Vec<usize> = (0..N).filter(|node| !targets.contains(node)).take(K).collect();
        let shards: Vec<&[u8]> = sources.iter().map(|node| &stripe[node * shard..][..shard]).collect();
        let isal = Isal::new(K, N, &sources, &Vec::from_iter(targets.clone()));
        let out = &mut out[..targets.len() * shard];

        let mut best = [f64::INFINITY; 2];
        let deadline = Instant::now() + budget / job.cases.len() as u32;
        while Instant::now() < deadline || best[0].is_infinite() {
            let mut outputs: Vec<&mut [u8]> = out.chunks_mut(shard).collect();
            best[1] = best[1].min(turn(|| isal.run(&shards, &mut outputs)));
            let mut outputs: Vec<&mut [u8]> = out.chunks_mut(symbol).collect();
            best[0] = best[0].min(turn(|| schedule.run(&symbols, &mut outputs)));
        }
        total = [total[0] + best[0], total[1] + best[1]];

        let place = targets.start * shard..targets.end * shard;
        if job.name == "encode" {
            stripe[place.clone()].copy_from_slice(out);
        }
        assert!(*out == stripe[place.clone()], "pbfs is wrong: {params} {}", job.name);
        if params.family() == Family::Rs {
            let shards: Vec<&[u8]> = sources.iter().map(|node| &stripe[node * shard..][..shard]).collect();
            out.fill(0);
            isal.run(&shards, &mut out.chunks_mut(shard).collect::<Vec<_>>());
            assert!(*out == stripe[place], "pbfs and ISA-L disagree: {}", job.name);
        }
    }
    total.map(|seconds| seconds / job.cases.len() as f64)
}

/// The time of a second run, so that neither pays for the cache that the other left behind.
fn turn(mut run: impl FnMut()) -> f64 {
    run();
    let start = Instant::now();
    run();
    start.elapsed().as_secs_f64()
}

fn main() {
    let mut args = std::env::args().skip(1);
    let seconds = args.next().map_or(Ok(1.0), |seconds| seconds.parse());
    let Some(budget) = seconds.ok().and_then(|s| Duration::try_from_secs_f64(s).ok()) else {
        eprintln!("usage: codec.sh [SECONDS_PER_ROW [WORD]...]   (only rows that have every WORD)");
        std::process::exit(2);
    };
    let words: Vec<String> = args.collect();

    println!("job\tcode\tshard\tpbfs_GB/s\tisal_GB/s\tratio");
    for shard in [MIB, 8 * MIB] {
        let mut memory = vec![0; (2 * N - K) * shard + PAGE];
        fastrand::Rng::with_seed(1).fill(&mut memory);
        let start = memory.as_ptr().align_offset(PAGE);
        let (stripe, out) = memory[start..].split_at_mut(N * shard);
        for family in [Family::Rs, Family::C1, Family::C2, Family::C2Aligned] {
            let params = Params::choose(K, N - K, Some(family), None, None).expect("8+4 suits all");
            for job in jobs(&Code::new(params)) {
                let label = [job.name.to_owned(), family.to_string(), format!("{}MiB", shard / MIB)];
                if words.iter().all(|word| label.contains(word)) {
                    let [ours, theirs] = time(&job, params, stripe, out, budget);
                    let rate = |seconds: f64| (job.shards * shard) as f64 / seconds / 1e9;
                    let (label, ratio) = (label.join("\t"), theirs / ours);
                    println!("{label}\t{:.1}\t{:.1}\t{ratio:.2}", rate(ours), rate(theirs));
                } else if job.name == "encode" {
                    // The other jobs need the parity.
                    time(&job, params, stripe, out, Duration::ZERO);
                }
            }
        }
    }
}
