//! `snapdict split`

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use snapdict::tools::{self, SlotShards, SplitBy, as_utf8};

use crate::args::file_or_stdin;
use crate::failure::Failure;
use crate::rewrite::{self, RewriteArgs};
use crate::{show, terminal};

/// Split RDB files by database, or by slot for the nodes of a cluster
///
/// Every file gets all function libraries. No file appears unless all of them are complete.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  snapdict split dump.rdb --by db -o parts
  snapdict split dump.rdb --by slots --shards 3 -o shards --target valkey-9.1
  redis-cli CLUSTER NODES > nodes.txt
  snapdict split old-1.rdb old-2.rdb --by slots --nodes nodes.txt -o shards")]
pub struct Args {
    /// What decides a key's file
    #[arg(long, value_name = "WHAT")]
    by: By,
    /// With --by slots: this many even ranges, as redis-cli --cluster create gives out
    #[arg(long, value_name = "N", conflicts_with = "nodes")]
    shards: Option<u16>,
    /// With --by slots: a file with the output of CLUSTER NODES, or a nodes.conf
    #[arg(long, value_name = "FILE")]
    nodes: Option<PathBuf>,
    /// The directory to write to, which is made if need be
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,
    #[command(flatten)]
    rewrite: RewriteArgs,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum By {
    Db,
    Slots,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        self.rewrite.filter.keep_lists_from("-o", Some(&self.output))?;
        self.rewrite.filter.keep_lists_from("--nodes", self.nodes.as_deref())?;
        if self.output == Path::new("-") {
            return Err(Failure::usage("split writes several files, so -o must name a directory and not -"));
        }
        let by = match (self.by, self.shards, &self.nodes) {
            (By::Db, None, None) => SplitBy::Database,
            (By::Db, ..) => return Err(Failure::usage("--shards and --nodes go with --by slots")),
            (By::Slots, Some(count), _) => SplitBy::Slots(SlotShards::even(count).map_err(Failure::usage)?),
            (By::Slots, _, Some(nodes)) => SplitBy::Slots(read_nodes(nodes)?),
            (By::Slots, ..) => return Err(Failure::usage("--by slots needs --shards N or --nodes FILE")),
        };
        let sources = self.rewrite.sources()?;
        let options = self.rewrite.options()?;
        let split = tools::split(&sources, &by, &self.output, &options)?;
        self.rewrite.report(&sources, &options, &split.converted)?;
        if split.files.is_empty() {
            terminal::warn("there are no keys, so no file was written");
        }
        for file in &split.files {
            let line = rewrite::written(&file.path, file.keys, file.bytes, split.converted.target);
            writeln!(io::stdout(), "{line}")?;
        }
        Ok(())
    }
}

fn read_nodes(path: &Path) -> Result<SlotShards, Failure> {
    let (bytes, _) = file_or_stdin(path).open_bytes()?;
    let text = as_utf8(bytes).and_then(io::read_to_string);
    text.map_err(|error| error.to_string())
        .and_then(|text| SlotShards::from_cluster_nodes(&text).map_err(|error| error.to_string()))
        .map_err(|why| Failure::usage(format_args!("{}: {why}", show::path(path))))
}
