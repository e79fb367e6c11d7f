use crate::support::snapdict;

#[test]
fn completions_name_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        snapdict!("completions", shell).success().stdout_has("completions");
    }
}
