//! `pbfs plan`: what each code costs, before any disk is bought.

use serde::Serialize;

use crate::cli::args::{Construction, PlanArgs};
use crate::cli::exit::{Exit, Result};
use crate::code::{Family, Params};
use crate::output::{self, count, table};
use crate::text::size;

#[derive(Serialize)]
struct Comparison {
    data: usize,
    parity: usize,
    can_lose: usize,
    /// The share of the raw space that holds data.
    usable_ratio: f64,
    /// The lowest `mean_ratio` that any code can have.
    cut_set_ratio: f64,
    /// With `--disk-size`: the room for data.
    #[serde(skip_serializing_if = "Option::is_none")]
    usable_bytes: Option<u64>,
    plans: Vec<Plan>,
}

#[derive(Serialize)]
struct Plan {
    code: String,
    m: usize,
    subsets: usize,
    symbols_read: Vec<usize>,
    mean_ratio: f64,
    /// Separate runs read for each shard rebuilt.
    mean_seeks: f64,
    /// With `--disk-size`: what is read to rebuild one full disk.
    #[serde(skip_serializing_if = "Option::is_none")]
    mean_bytes_read: Option<u64>,
}

impl From<Params> for Plan {
    fn from(params: Params) -> Self {
        let cost = params.repair_cost();
        Self {
            code: params.family().to_string(),
            m: params.m(),
            subsets: params.subsets(),
            symbols_read: cost.symbols_read,
            mean_ratio: cost.mean_ratio,
            mean_seeks: cost.mean_runs,
            mean_bytes_read: None,
        }
    }
}

pub fn run(args: &PlanArgs) -> Result {
    let (k, r) = (args.data, args.parity);
    let candidates = args.construction.candidates(k, r)?;
    let rs = Construction { code: Some(Family::Rs), ..Construction::default() }.candidates(k, r)?[0];
    let mut comparison = Comparison {
        data: k,
        parity: r,
        can_lose: r,
        usable_ratio: k as f64 / rs.n() as f64,
        cut_set_ratio: rs.cut_set_ratio(),
        usable_bytes: args.disk_size.map(|bytes| bytes.saturating_mul(k as u64)),
        plans: candidates.iter().copied().map(Plan::from).collect(),
    };
    if args.json {
        for plan in &mut comparison.plans {
            plan.mean_bytes_read = comparison.usable_bytes.map(|bytes| (plan.mean_ratio * bytes as f64) as u64);
        }
        output::print(&output::json(&comparison, false)?)?;
    } else {
        comparison.plans.extend((!candidates.contains(&rs)).then(|| rs.into()));
        output::print(&describe(&comparison, args.disk_size))?;
    }
    Ok(Exit::Success)
}

fn describe(comparison: &Comparison, disk_size: Option<u64>) -> String {
    let (k, r) = (comparison.data, comparison.parity);
    let disks = |disks: f64| disk_size.map_or(format!("{disks:.2} disks"), |bytes| size((disks * bytes as f64) as u64));
    let row = |name: &str, m: String, subsets: String, ratio: f64, seeks: String| {
        [name.to_owned(), m, subsets, disks(ratio * k as f64), format!("{:.1}%", ratio * 100.0), seeks]
    };
    let dash = || "-".to_owned();
    let plans = comparison.plans.iter().map(|plan| {
        let subsets = if plan.subsets == 0 { dash() } else { plan.subsets.to_string() };
        row(&plan.code, plan.m.to_string(), subsets, plan.mean_ratio, format!("{:.1}", plan.mean_seeks))
    });
    let bound = row("cut-set bound", dash(), dash(), comparison.cut_set_ratio, dash());
    let best = &comparison.plans[0];
    format!(
        "{} as {k}+{r}: {:.1}% of the space is usable{}, and any {} may be lost.\n\n\
         To rebuild one disk, on average:\n\n{}\n\
         rs is Reed-Solomon. No code can read less than the cut-set bound. Seeks are for each shard rebuilt.\n\
         For the first row: pbfs create --disks DISK... --data {k} --parity {r} --code {}{}\n",
        count(k + r, "disk"),
        comparison.usable_ratio * 100.0,
        disk_size.map_or(String::new(), |_| format!(" ({})", disks(k as f64))),
        count(r, "disk"),
        table(["CODE", ">M", ">L", ">READS", ">OF RS", ">SEEKS"], plans.chain([bound])),
        best.code,
        if best.subsets == 0 {
            String::new()
        } else {
            format!(" --sub-packetization {} --subsets {}", best.m, best.subsets)
        },
    )
}
