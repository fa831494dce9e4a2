//! A pool's status in words, for people.

use std::fmt::Write;
use std::path::Path;

use super::json::{Pools, Snapshot};
use super::report::{
    Activity, CodeStatus, DiskState, DiskStatus, Forecast, Health, KeptFiles, RepairTotals, ScrubTotals, Status,
};
use crate::clock;
use crate::output::{BAD, GOOD, STRONG, WARY, count, duration, paint, percent, table, word};
use crate::text::{show, size};

/// More are in the JSON.
const DAMAGE_SHOWN: usize = 20;

const NO_POOLS: &str = "no pool is mounted; `pbfs status --disks DISK...` shows one that is not\n";

/// What the table of disks shows.
#[derive(Clone, Copy)]
pub enum Columns {
    Usual,
    Devices,
}

/// A page for each pool.
pub fn pages(all: &Pools, columns: Columns) -> String {
    let pages = all.pools.iter().map(|pool| page(&pool.status, pool.mountpoint.as_deref(), columns));
    let pages: Vec<_> = pages.chain(all.unanswered.iter().map(|mount| paint(BAD, &mount.error) + "\n")).collect();
    if pages.is_empty() { NO_POOLS.into() } else { pages.join("\n") }
}

/// A line for each pool.
pub fn list(all: &Pools) -> String {
    if all.pools.is_empty() && all.unanswered.is_empty() {
        return NO_POOLS.into();
    }
    let row = |Snapshot { mountpoint, status, .. }: &Snapshot| {
        let Status { code, space, .. } = status;
        [
            mountpoint.as_deref().map(show).unwrap_or_default(),
            health(status),
            status.can_lose.to_string(),
            format!("{} {}+{}", code.name, code.data, code.parity),
            size(space.total),
            size(space.used),
            size(space.available),
            status.pool.clone(),
        ]
    };
    let unknown = all.unanswered.iter().map(|mount| {
        let mut row = std::array::from_fn(|_| "-".to_owned());
        (row[0], row[1]) = (mount.mountpoint.clone(), paint(BAD, "unknown"));
        row
    });
    let headings = ["MOUNTPOINT", "HEALTH", ">CAN LOSE", "CODE", ">SIZE", ">USED", ">AVAILABLE", "POOL"];
    let reasons: String = all.unanswered.iter().map(|mount| format!("{}\n", mount.error)).collect();
    table(headings, all.pools.iter().map(row).chain(unknown)) + &reasons
}

pub fn forecast(forecast: &Forecast) -> String {
    let Forecast { bytes_to_move, code, total_before, total, available, remark, warnings } = forecast;
    let warnings: String = warnings.iter().map(|warning| format!("warning: {warning}\n")).collect();
    let remark = remark.as_ref().map_or(String::new(), |remark| format!("{remark}\n"));
    format!(
        "{remark}this would move about {}\nafterwards: about {} available of {} (now {}), as {}, and any {} may be lost\n\
         {warnings}this was a dry run, so nothing was changed\n",
        size(*bytes_to_move),
        size(*available),
        size(*total),
        size(*total_before),
        describe_code(code),
        count(code.parity, "disk")
    )
}

fn describe_code(code: &CodeStatus) -> String {
    code.params().map_or(code.name.clone(), |code| code.to_string())
}

fn health(status: &Status) -> String {
    let style = match status.health {
        Health::Healthy => GOOD,
        Health::Degraded | Health::Repairing => WARY,
        Health::Failed => BAD,
    };
    paint(style, word(status.health))
}

/// The whole page. It has colours, which `output::print` drops where they do not belong.
pub fn page(status: &Status, mount_point: Option<&Path>, columns: Columns) -> String {
    let mut page = String::new();
    let mut line = |name: &str, text: String| {
        let _ = writeln!(page, "{}: {text}", paint(STRONG, format!("{name:>8}")));
    };
    let place = match mount_point {
        Some(path) if status.writable => format!("at {}", show(path)),
        Some(path) => format!("at {}, read-only", show(path)),
        None => "not mounted".into(),
    };
    line("pool", format!("{}, {place}", status.pool));
    line("health", health(status) + &margin(status));
    line("code", describe_code(&status.code));
    line("space", space(status));
    status.activity.iter().for_each(|activity| line(&word(activity.kind), progress(activity)));
    repaired(&status.repair).into_iter().for_each(|text| line("rebuilt", text));
    status.scrub.iter().for_each(|scrub| line("scrubbed", scrubbed(scrub)));
    status.kept.iter().for_each(|files| line("kept", kept(files)));
    status.warnings.iter().for_each(|warning| line("warning", warning.clone()));
    status.advice.iter().for_each(|advice| line("next", paint(WARY, advice)));

    let disks = match columns {
        Columns::Usual => {
            let headings = ["DISK", "ID", "STATE", ">SIZE", ">FREE", ">READ", ">WRITE", ">CKSUM", "NOTE"];
            table(headings, status.disks.iter().map(disk_row))
        }
        Columns::Devices => {
            let headings = ["DISK", "ID", "STATE", ">READ", ">WRITE", ">CKSUM", "DEVICE", "MODEL", "SERIAL"];
            table(headings, status.disks.iter().map(device_row))
        }
    };
    page + "\n" + &disks + &damage(status)
}

/// One line without colours, such as `degraded, can lose 3 more disks; /srv/d3 is missing`.
pub fn headline(status: &Status) -> String {
    let troubled = troubled(status).map(|disk| format!("; {} is {}", name(disk), word(disk.state)));
    word(status.health) + &margin(status) + &troubled.collect::<String>()
}

/// The disks that something is wrong with.
pub fn troubled(status: &Status) -> impl Iterator<Item = &DiskStatus> {
    status.disks.iter().filter(|disk| !matches!(disk.state, DiskState::Online | DiskState::Spare | DiskState::Draining))
}

pub fn name(disk: &DiskStatus) -> &str {
    if disk.path.is_empty() { &disk.id } else { &disk.path }
}

fn margin(status: &Status) -> String {
    match (status.health, status.can_lose) {
        (Health::Failed, _) => String::new(),
        (Health::Healthy, disks) => format!(", can lose any {}", count(disks, "disk")),
        (_, 0) => ", cannot lose another disk".into(),
        (_, disks) => format!(", can lose {}", count(disks, "more disk")),
    }
}

fn space(status: &Status) -> String {
    let space = status.space;
    let dead = if space.dead > 0 { format!(", {} still to be freed", size(space.dead)) } else { String::new() };
    format!("{} used and {} available of {}{dead}", size(space.used), size(space.available), size(space.total))
}

pub fn progress(activity: &Activity) -> String {
    portion(activity.bytes_done, activity.bytes_total, activity.seconds_left)
}

pub fn portion(done: u64, total: u64, seconds_left: Option<u64>) -> String {
    let left = seconds_left.map_or(String::new(), |seconds| format!(", {} left", duration(seconds)));
    format!("{}%, {} of {}{left}", percent(done, total), size(done), size(total))
}

pub fn repaired(totals: &RepairTotals) -> Option<String> {
    let RepairTotals { bytes_read, bytes_rebuilt, rs_bytes } = *totals;
    let saved = match rs_bytes.saturating_sub(bytes_read) {
        0 => String::new(),
        saved => format!(" ({} saved, {}%)", size(saved), percent(saved, rs_bytes)),
    };
    (bytes_rebuilt > 0).then(|| {
        format!("{} from {} read; Reed-Solomon reads {}{saved}", size(bytes_rebuilt), size(bytes_read), size(rs_bytes))
    })
}

pub fn scrubbed(scrub: &ScrubTotals) -> String {
    let now = clock::unix_seconds();
    let when = scrub.finished_at.map_or("so far".into(), |at| format!("{} ago", duration(now.saturating_sub(at))));
    let skipped =
        if scrub.skipped > 0 { format!(", {} not checked", count(scrub.skipped, "segment")) } else { String::new() };
    format!("{}, {} damaged, {} healed{skipped} ({when})", size(scrub.bytes_checked), scrub.damaged, scrub.healed)
}

fn kept(kept: &KeptFiles) -> String {
    let left = duration(kept.until.saturating_sub(clock::unix_seconds()));
    format!(
        "{} in {} that no record explains, for another {left} or until the space is needed",
        size(kept.bytes),
        count(kept.files, "shard file")
    )
}

fn disk_row(disk: &DiskStatus) -> [String; 9] {
    let style = match disk.state {
        DiskState::Online | DiskState::Spare => GOOD,
        DiskState::Failed | DiskState::Hung | DiskState::Missing => BAD,
        _ => WARY,
    };
    let bytes = |bytes| if disk.total_bytes == 0 { "-".into() } else { size(bytes) };
    let errors = |errors| if errors == 0 { "0".into() } else { paint(WARY, errors) };
    let notes: Vec<&str> = disk.mirror.then_some("metadata").into_iter().chain(disk.note.as_deref()).collect();
    [
        if disk.path.is_empty() { "-".into() } else { disk.path.clone() },
        disk.id.clone(),
        paint(style, word(disk.state)),
        bytes(disk.total_bytes),
        bytes(disk.free_bytes),
        errors(disk.read_errors),
        errors(disk.write_errors),
        errors(disk.checksum_errors),
        notes.join("; "),
    ]
}

fn device_row(disk: &DiskStatus) -> [String; 9] {
    let [path, id, state, _, _, read, write, checksum, _] = disk_row(disk);
    let [device, model, serial] =
        [&disk.device, &disk.model, &disk.serial].map(|text| text.clone().unwrap_or("-".into()));
    // Another drive may have that name by now.
    let is_gone = disk.device.is_some() && matches!(disk.state, DiskState::Missing | DiskState::Offline);
    [path, id, state, read, write, checksum, if is_gone { format!("was {device}") } else { device }, model, serial]
}

/// Empty if there is none.
pub fn damage(status: &Status) -> String {
    if status.damaged.is_empty() {
        return String::new();
    }
    let shown = status.damaged.iter().take(DAMAGE_SHOWN);
    let rows = shown.map(|damage| [damage.offset.to_string(), damage.length.to_string(), damage.path.clone()]);
    let more = match status.damaged.len().saturating_sub(DAMAGE_SHOWN) {
        0 => String::new(),
        more => format!("  and {more} more, which --json lists\n"),
    };
    format!("\n{}\n{}{more}", paint(BAD, "These ranges cannot be read:"), table([">OFFSET", ">LENGTH", "PATH"], rows))
}
