//! A pool's status in the text format of Prometheus.

use std::fmt::{Display, Write};
use std::path::Path;

use super::json::Pools;
use super::report::{DiskStatus, Health, Status};
use crate::output::word;
use crate::text::show;

const HEALTHS: [Health; 4] = [Health::Healthy, Health::Degraded, Health::Repairing, Health::Failed];

#[derive(Default)]
struct Metrics {
    /// The name and the lines of each family. Its samples have to stand together, also those of several pools.
    families: Vec<(String, String)>,
    /// On every sample that is added from now on.
    labels: String,
}

fn label(name: &str, value: impl Display) -> String {
    // Paths come escaped, so they hold no line breaks.
    format!(",{name}=\"{}\"", value.to_string().replace('\\', "\\\\").replace('"', "\\\""))
}

impl Metrics {
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, u64)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let index = self.families.iter().position(|(known, _)| known == name).unwrap_or_else(|| {
            self.families.push((name.to_owned(), format!("# HELP pbfs_{name} {help}\n# TYPE pbfs_{name} {kind}\n")));
            self.families.len() - 1
        });
        let (_, lines) = &mut self.families[index];
        for (labels, value) in samples {
            let _ = writeln!(lines, "pbfs_{name}{{{}{labels}}} {value}", self.labels.trim_start_matches(','));
        }
    }

    fn single(&mut self, name: &str, help: &str, value: impl Into<Option<u64>>) {
        if let Some(value) = value.into() {
            self.family(name, help, [(String::new(), value)]);
        }
    }
}

pub fn render(all: &Pools) -> String {
    let mut out = Metrics::default();
    let answered = all.pools.iter().filter_map(|pool| Some((show(pool.mountpoint.as_ref()?), 1)));
    for (mount_point, up) in answered.chain(all.unanswered.iter().map(|mount| (mount.mountpoint.clone(), 0))) {
        out.labels = label("mountpoint", mount_point);
        out.single("up", "Whether the daemon of the mount answers.", up);
    }
    all.pools.iter().for_each(|pool| add_pool(&mut out, &pool.status, pool.mountpoint.as_deref()));
    out.families.into_iter().map(|(_, lines)| lines).collect()
}

fn add_pool(out: &mut Metrics, status: &Status, mount_point: Option<&Path>) {
    out.labels = label("pool", &status.pool) + &label("mountpoint", mount_point.map(show).unwrap_or_default());
    let Status { code, space, repair, .. } = status;

    let shape = [("data", code.data), ("parity", code.parity), ("m", code.m), ("subsets", code.subsets)];
    let shape = label("code", &code.name) + &shape.map(|(name, value)| label(name, value)).concat();
    out.family("code_info", "The code that new data gets.", [(shape, 1)]);
    let healths = HEALTHS.map(|health| (label("health", word(health)), u64::from(health == status.health)));
    out.family("health", "1 for the health that the pool has, 0 for the others.", healths);
    out.single("can_lose_disks", "How many more disks the worst-off data can lose.", status.can_lose as u64);
    out.single("writable", "Whether the pool takes writes.", u64::from(status.writable));
    out.single("warnings", "Warnings that pbfs status shows.", status.warnings.len() as u64);
    let damaged = status.damaged.iter().fold(0u64, |sum, damage| sum.saturating_add(damage.length));
    out.single("damaged_bytes", "File data that cannot be read.", damaged);

    out.single("size_bytes", "Room for file data, after parity.", space.total);
    out.single("used_bytes", "File data stored.", space.used);
    out.single("available_bytes", "File data that can still be written.", space.available);
    out.single("dead_bytes", "Overwritten or deleted data that is still to be freed.", space.dead);
    out.single("kept_bytes", "Shard files that no record explains.", status.kept.map_or(0, |kept| kept.bytes));

    out.single("repair_read_bytes_total", "Read by repairs since the mount.", repair.bytes_read);
    out.single("repair_rebuilt_bytes_total", "Rebuilt since the mount.", repair.bytes_rebuilt);
    out.single("repair_rs_bytes_total", "What Reed-Solomon would have read for those repairs.", repair.rs_bytes);
    if let Some(activity) = &status.activity {
        let sample = |value| (label("kind", word(activity.kind)), value);
        out.family("activity_done_bytes", "Progress of the background work.", [sample(activity.bytes_done)]);
        out.family("activity_size_bytes", "All of the background work.", [sample(activity.bytes_total)]);
        out.family("activity_left_seconds", "Estimated time left.", activity.seconds_left.map(sample));
    }
    if let Some(scrub) = &status.scrub {
        out.single("scrub_checked_bytes", "Checked by the current or last scrub.", scrub.bytes_checked);
        out.single("scrub_damaged", "Shards, mirrors and labels that it found damaged.", scrub.damaged);
        out.single("scrub_healed", "Those that it healed.", scrub.healed);
    }
    // A daemon of the first release knows only of its latest scrub.
    let scrubbed_at = status.scrubbed_at.or(status.scrub.and_then(|scrub| scrub.finished_at));
    out.single("scrub_finished_timestamp_seconds", "When a scrub last finished, or 0.", scrubbed_at.unwrap_or(0));

    let disk = |disk: &DiskStatus| label("disk", &disk.id) + &label("path", &disk.path);
    let states = status.disks.iter().map(|each| (disk(each) + &label("state", word(each.state)), 1));
    out.family("disk_state", "1, with the state of the disk as a label.", states);
    let mut per_disk = |name, help, value: fn(&DiskStatus) -> u64| {
        out.family(name, help, status.disks.iter().map(|each| (disk(each), value(each))));
    };
    per_disk("disk_size_bytes", "Size of the filesystem that the disk lies on.", |disk| disk.total_bytes);
    per_disk("disk_free_bytes", "Free space on that filesystem.", |disk| disk.free_bytes);
    per_disk("disk_read_errors_total", "Failed reads since pbfs clear.", |disk| disk.read_errors);
    per_disk("disk_write_errors_total", "Failed writes since pbfs clear.", |disk| disk.write_errors);
    per_disk("disk_checksum_errors_total", "Wrong checksums since pbfs clear.", |disk| disk.checksum_errors);
}
