//! What only a Rust caller can do.

use std::ops::ControlFlow;
use std::path::Path;

use snapdict::migrate::{self, Endpoint, ErrorKind, Options, Remedy};
use snapdict::progress::Stage;

use super::*;
use crate::harness::Release;

fn run(from: &str, to: &str, options: &Options) -> Result<migrate::Summary, migrate::Error> {
    migrate::migrate(&Endpoint::parse(from).unwrap(), &Endpoint::parse(to).unwrap(), options)
}

#[test]
fn a_monitor_cancels_a_run_which_can_then_be_resumed() {
    let source = Server::start(Release::Redis74);
    let destination = Server::start(Release::Valkey91);
    add_lists(&source, 3000);
    let plain = Options::default().checkpoint(scratch(&source, "checkpoint"));
    let cancelling = |options: Options| {
        options.monitor(|progress| match (progress.stage, progress.done) {
            (Stage::Writing, 1000..) => ControlFlow::Break(()),
            _ => ControlFlow::Continue(()),
        })
    };
    let error = run(&source.url(), &destination.url(), &cancelling(plain.clone())).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Cancelled);
    assert_eq!(error.summary().unwrap().copied, size(&destination));
    assert!(size(&destination) < 3000);
    run(&source.url(), &destination.url(), &plain).unwrap();
    assert_equal(&source, &destination);

    let file = scratch(&source, "out.rdb");
    let error = run(&source.url(), &file, &cancelling(Options::default())).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Cancelled);
    assert!(!Path::new(&file).exists());
}

#[test]
fn an_error_gives_its_remedy_and_names_no_flag() {
    let source = Server::start(Release::Redis74);
    let destination = Server::start(Release::Redis62);
    for line in ["HSET hash f 1", "HPEXPIRE hash 9000000 FIELDS 1 f", "SET taken 1"] {
        source.run(line);
    }
    let assert_remedy = |options: &Options, remedy| {
        let error = run(&saved(&source), &destination.url(), options).unwrap_err();
        assert_eq!(error.remedy(), Some(remedy));
        assert!(!error.to_string().contains("--"), "{error}");
    };
    assert_remedy(&Options::default(), Remedy::AllowLoss);
    let lossy = Options::default().allow_loss(true);
    assert_remedy(&lossy.clone().database_map([(0, 99)].into_iter().collect()), Remedy::MapDatabase(0));
    destination.run("SET taken 2");
    assert_remedy(&lossy, Remedy::OnConflict);
}
