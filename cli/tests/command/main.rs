//! The subcommands, called as a user calls them.

mod check;
mod compare;
mod endings;
mod live;
mod paired;
mod run;
mod stage;
mod subject;
