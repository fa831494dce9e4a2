//! A pool's status in words, for people.

use std::fmt::Write;
use std::path::Path;

use super::report::{Activity, DiskState, DiskStatus, Health, KeptFiles, RepairTotals, ScrubTotals, Status};
use crate::clock;
use crate::output::{BAD, GOOD, STRONG, WARY, count, duration, paint, percent, table, word};
use crate::text::{show, size};

/// More are in the JSON.
const DAMAGE_SHOWN: usize = 20;

/// The whole page. It has colours, which `output::print` drops where they do not belong.
pub fn page(status: &Status, mount_point: Option<&Path>) -> String {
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
    let style = match status.health {
        Health::Healthy => GOOD,
        Health::Degraded | Health::Repairing => WARY,
        Health::Failed => BAD,
    };
    line("health", paint(style, word(status.health)) + &margin(status));
    line("code", status.code.params().map_or(status.code.name.clone(), |code| code.to_string()));
    line("space", space(status));
    status.activity.iter().for_each(|activity| line(&word(activity.kind), progress(activity)));
    repaired(&status.repair).into_iter().for_each(|text| line("rebuilt", text));
    status.scrub.iter().for_each(|scrub| line("scrubbed", scrubbed(scrub)));
    status.kept.iter().for_each(|files| line("kept", kept(files)));
    status.warnings.iter().for_each(|warning| line("warning", warning.clone()));
    status.advice.iter().for_each(|advice| line("next", paint(WARY, advice)));

    let headings = ["DISK", "ID", "STATE", ">SIZE", ">FREE", ">READ", ">WRITE", ">CKSUM", "NOTE"];
    page + "\n" + &table(headings, status.disks.iter().map(disk_row)) + &damage(status)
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
    format!("{}, {} damaged, {} healed ({when})", size(scrub.bytes_checked), scrub.damaged, scrub.healed)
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
