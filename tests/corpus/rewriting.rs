use snapdict::tools::{ConvertOptions, ReportOptions, SalvageOptions, Source, convert, report, salvage};

use crate::readable_files;
use crate::support::snapdict;

#[test]
fn every_file_is_converted_salvaged_and_reported_with_all_its_keys() {
    for file in readable_files() {
        let sources = [Source::file(&file)];
        let out = tempfile::NamedTempFile::new().unwrap();
        let converted = convert(&sources, &out, &ConvertOptions::default()).unwrap();
        snapdict!("diff", file, out.path()).success();

        let out = tempfile::NamedTempFile::new().unwrap();
        salvage(&sources[0], &out, &SalvageOptions::default()).unwrap();
        snapdict!("diff", file, out.path()).success();

        let report = report(&sources, &ReportOptions::default()).unwrap();
        assert_eq!(report.totals.keys, converted.keys, "{}", file.display());
    }
}
