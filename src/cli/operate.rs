//! The terminal's side of the operator's commands: answers and passwords in, files out.

use std::io::{IsTerminal, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::admin::{self, Command, Output, Question, Report};
use crate::config::Config;
use crate::model::{Secret, text};
use crate::server::control::{self, Ownership};

pub(super) fn command(config: &Config, mut command: Command, may_ask: bool) -> Result<Report> {
    if let Some(question) = command.question().filter(|_| may_ask && is_attended()) {
        ask(config, question)?;
    }
    if let Some(password) = command.password() {
        *password = Some(read_password()?);
    }
    control::execute(config, command, &mut |output| {
        if let Output::Progress(line) = output {
            eprintln!("{}", text::safe_lines(&line));
        }
        Ok(())
    })
}

/// The file appears whole or not at all, readable by its owner only.
pub(super) fn backup(config: &Config, file: &Path) -> Result<Report> {
    let name = file.display();
    ensure!(file.symlink_metadata().is_err(), "{name} exists; choose another name, so that no backup is overwritten");
    let folder = std::path::absolute(file)?.with_file_name("");
    let mut draft = tempfile::NamedTempFile::new_in(&folder).with_context(|| format!("writing {name}"))?;
    let report = control::execute(config, Command::Backup, &mut |output| match output {
        Output::Data(piece) => draft.write_all(piece.as_bytes()).with_context(|| format!("writing {name}")),
        Output::Progress(line) => {
            eprintln!("{}", text::safe_lines(&line));
            Ok(())
        }
    })?;
    draft.as_file().sync_all()?;
    draft.persist_noclobber(file).with_context(|| format!("writing {name}"))?;
    std::fs::File::open(folder)?.sync_all()?;
    Ok(report)
}

pub(super) fn restore(config: &Config, file: &Path, revoke: bool) -> Result<Report> {
    let _ownership = Ownership::for_serving(config)?;
    admin::restore(config, file, revoke)
}

/// Whether a person can see a question and answer it. A job in the background would be stopped by reading.
fn is_attended() -> bool {
    std::io::stdout().is_terminal()
        && std::io::stderr().is_terminal()
        && rustix::termios::tcgetpgrp(std::io::stdin()).is_ok_and(|group| group == rustix::process::getpgrp())
}

/// Holds no lock on the store while it waits.
fn ask(config: &Config, Question { act, target, loss }: Question) -> Result<()> {
    let target = match target.map(|target| control::execute(config, Command::Describe(target), &mut |_| Ok(()))) {
        None => String::new(),
        Some(Ok(described)) => format!(" {}", text::safe_line(&described.text)),
        // Revoking must work between an upgrade and the restart.
        Some(Err(error)) if error.to_string() == control::OTHER_VERSION => " the one that you named".to_owned(),
        Some(Err(error)) => return Err(error),
    };
    eprint!("{act}{target}? {loss}\nThis cannot be undone. Go on? [y/N] ");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer).context("reading the answer")?;
    ensure!(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"), "not confirmed, so nothing was changed");
    Ok(())
}

fn read_password() -> Result<Secret> {
    if std::io::stdin().is_terminal() {
        let password = Secret::from(rpassword::prompt_password("Password: ")?);
        ensure!(password == Secret::from(rpassword::prompt_password("Again: ")?), "the two passwords differ");
        return Ok(password);
    }
    let mut text = zeroize::Zeroizing::new(String::new());
    std::io::stdin().take(4096).read_to_string(&mut text).context("the password on standard input is not UTF-8")?;
    let line = text.trim_start_matches('\u{feff}').lines().next().filter(|line| !line.is_empty());
    Ok(line.context("give the password on standard input, or run this in a terminal to be asked")?.into())
}
