# shellcheck shell=bash disable=SC2154
# The workloads of `hdd`. Each is a function that runs in the directory of the disks, with the filesystem on mnt.
# It prepares its files, calls `cold`, and passes its figure to `result`.

# job JQ-EXPRESSION OPTION...
job() { run_fio "$1" --name=job --directory=mnt "${@:2}"; }

# syncfs hands the dirty pages over, and the fsync of a directory makes pbfs commit them.
flush() { sync -f mnt; sync mnt; }

# write_file NAME SIZE
write_file() { job .write.bw/1024 --filename="$1" --size="$2" --rw=write --bs=1M --end_fsync=1; }
need_big() { [[ -f mnt/big ]] || write_file big 1G >/dev/null; }

# read_file NAME SIZE [OPTION...]: also records how many bytes the disks read for each that was delivered.
read_file() {
  local figures speed bytes
  figures=$(job '"\(.read.bw / 1024) \(.read.io_bytes)"' --filename="$1" --size="$2" --rw=read --bs=1M --runtime=20 "${@:3}")
  read -r speed bytes <<<"${figures//\"/}"
  result "$speed" MiB/s
  record_bytes_read "$bytes"
}

# Keeps a writer going in the background, for this many seconds.
start_writer() {
  job . --filename=stream --size=2G --rw=write --bs=1M --time_based --runtime="$1" --end_fsync=1 >/dev/null &
  writer=$!
  sleep 4
}
end_writer() { wait "$writer"; rm mnt/stream; }

# 10,000 incompressible files of 1-16 KiB, in 100 directories.
# shellcheck disable=SC2016
need_tree() {
  [[ -d mnt/tree ]] || perl -e 'srand 1; $pool = pack "L*", map { rand 2**32 } 1 .. 2**20; mkdir "mnt/tree";
    for $d (1 .. 100) { mkdir "mnt/tree/$d"; for $f (1 .. 100) {
      open F, ">", "mnt/tree/$d/$f" or die $!; print F substr $pool, rand(2**22 - 16384), 1024 + int rand 15361; close F } }'
  flush
}
remove_tree() { rm -r mnt/tree; flush; }

# scatter NAME BLOCKS BLOCKSIZE COUNT BATCH: writes COUNT of the blocks in random order, with an fsync after each batch.
# shellcheck disable=SC2016
scatter() {
  perl -MFcntl -MIO::Handle -MList::Util=shuffle -e '($path, $blocks, $size, $count, $batch) = @ARGV; srand 1;
    open R, "/dev/urandom"; sysopen F, $path, O_WRONLY | O_CREAT or die $!;
    for ((shuffle 0 .. $blocks - 1)[0 .. $count - 1]) {
      read R, $bytes, $size; sysseek F, $_ * $size, 0; syswrite F, $bytes or die $!;
      F->sync or die $! if ++$done % $batch == 0 }' "mnt/$1" "${@:2}"
}

timed() {
  local start=$EPOCHREALTIME
  "$@" >/dev/null
  result "$(calc "$EPOCHREALTIME - $start")" s
}

log_with_fsync() {
  result "$(job .write.iops --filename=log --size=1G --create_on_open=1 --rw=write --bs=4k --fsync=1 --runtime="$1")" /s
}

# play NAME SIZE: reads a scattered file. pbfs then reads it again after `pbfs defrag`, and a fresh file of its size.
play() {
  cold; read_file "$@"
  [[ $subject == pbfs ]] || return 0
  bounded "$PBFS" defrag mnt "$1" &>>log
  cold; workload=$workload-defragged read_file "$@"
  write_file fresh "$2" >/dev/null
  cold; workload=$workload-fresh read_file fresh "$2"
  rm mnt/fresh
}

run_write() { rm -f mnt/big; cold; result "$(write_file big 1G)" MiB/s; }
run_read() { need_big; cold; read_file big 1G; }
run_readers() { need_big; cold; read_file big 256M --offset_increment=256M --numjobs=4; }
run_fsync() { cold; log_with_fsync 5; rm mnt/log; }
run_busy-fsync() { cold; start_writer 12; log_with_fsync 8; end_writer; rm mnt/log; }
run_busy-read() { need_big; cold; start_writer 12; read_file big 1G --runtime=8; end_writer; }
run_create() { rm -rf mnt/tree; cold; timed need_tree; }
run_walk() { need_tree; cold; timed find mnt/tree -ls; }
run_busy-walk() { need_tree; cold; start_writer 30; timed find mnt/tree -ls; end_writer; }
run_small-read() { need_tree; cold; timed tar -cf /dev/zero mnt/tree; }
run_delete() { need_tree; cold; timed remove_tree; }

run_random() {
  need_big; cold
  result "$(job .read.iops --filename=big --size=1G --rw=randread --bs=4k --numjobs=16 --norandommap --randrepeat=0 --runtime=6)" /s
}

# Peers ask for pieces of 256 KiB at random, 16 KiB at a time.
run_seed() {
  need_big; cold
  read_file big 1G --rw=randread:16 --bs=16k --fadvise_hint=0 --numjobs=4 --norandommap --randrepeat=0 --runtime=10
}

# A database touches 16 KiB at a time through mmap, without advising the kernel.
run_mmap() {
  need_big; cold
  read_file big 1G --ioengine=mmap --rw=randread --bs=16k --fadvise_hint=0 --number_ios=60 --randrepeat=0
}

# Sixteen recorders each hand over 256 KiB at a time. Then one recording is played.
# shellcheck disable=SC2016
run_interleaved() {
  perl -e 'open R, "/dev/urandom"; read R, $b, 2**18;
    for (1 .. 256) { for $f (1 .. 16) { open F, ">>", "mnt/cam$f" or die $!; print F $b; close F } }'
  play cam7 64M; rm mnt/cam*
}

# Pieces of 256 KiB arrive in random order, and reach the filesystem every 16 MiB. Then the file is played.
run_torrent() { scatter film 1024 $((256 << 10)) 1024 64; play film 256M; rm mnt/film; }

# Three blocks in ten of a disk image are overwritten, in eight rounds. Then it is backed up.
run_aged() { write_file image 128M >/dev/null; scatter image 32768 4096 9832 1229; play image 128M; rm mnt/image; }

# Empties the last disk. Records how fast it fills again, and how long the others are busy for each MiB of it.
rebuild() {
  local start=$EPOCHREALTIME busy mib
  busy=$(helpers_busy)
  mib=$(bounded "$PBFS" repair mnt --json 2>>log | jq -e '.repair.bytes_rebuilt / 1048576')
  result "$(calc "$mib / ($EPOCHREALTIME - $start)")" MiB/s
  record "$workload-helpers" "$subject" "$(calc "($(helpers_busy) - $busy) / $mib")" ms/MiB
}
helpers_busy() { "$here/hdd-disks" stats . | awk 'NR < 12 { ms += $5 } END { print ms }'; }
lose_disk() {
  [[ -f mnt/huge ]] || write_file huge 3G >/dev/null
  unmount_subject; rm -rf d12/*; drop_caches; mount_subject; note_counts
}

run_rebuild() {
  lose_disk; rebuild
  record "$workload" disk "$(calc "${RATE:-50} * 1e6 / 2**20")" MiB/s
}

run_busy-rebuild() {
  local reader
  lose_disk
  fio --name=reader --filename=mnt/huge --size=3G --rw=read --bs=1M --time_based --runtime=600 --output=/dev/null &
  reader=$!
  rebuild
  kill "$reader"
  wait "$reader" || :
}
