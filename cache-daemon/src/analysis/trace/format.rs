//! The formats that are read.

use std::fmt;

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    /// time_us,op,offset,length, as `observe --record` writes it
    #[value(alias = "csv")]
    Ringcache,
    /// blkparse's default output
    Blkparse,
    /// fio's iolog, version 2 or 3
    Fio,
    /// MSR Cambridge
    Msr,
    /// Alibaba's block traces
    Alibaba,
    /// Tencent CBS
    Tencent,
    /// SYSTOR '17
    Systor,
    /// CloudPhysics, as CSV
    Cloudphysics,
    /// The .lis files of the ARC paper
    Arc,
    /// blktrace's binary files
    Blktrace,
    /// The block tracepoints, as perf script, ftrace or trace-cmd report print them
    #[value(aliases = ["perf", "ftrace"])]
    Tracepoints,
    /// biosnoop of bcc or libbpf-tools
    Biosnoop,
    /// iosnoop of perf-tools or DTrace
    Iosnoop,
    /// The Storage Performance Council's layout, as in the UMass traces
    Spc,
    /// FIU's I/O deduplication traces
    Fiu,
    /// The Disk Usage table of Windows Performance Analyzer
    Wpa,
    /// A log of Sysinternals' DiskMon
    Diskmon,
}

impl fmt::Display for Format {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| formatter.write_str(value.get_name()))
    }
}
