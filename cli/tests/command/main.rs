//! The subcommands, called as a user calls them.

mod check;
mod compare;
mod dumps;
mod endings;
mod gate;
mod live;
mod paired;
mod run;
mod scans;
mod stage;
mod subject;
