//! COMMAND DOCS, CRDT.HELP and the HELP subcommands, which read the table out for people.

use super::introspect::{commands, named, write_names};
use crate::command::lookup::{find, find_subcommand};
use crate::command::syntax::{self, Argument, Form};
use crate::command::{Args, COMMANDS, Spec};
use crate::error::{Error, Result, excerpt};
use crate::resp::Reply;
use crate::store::Txn;

pub fn help(args: &mut Args, _: &mut Txn, out: &mut Reply) -> Result<()> {
    let name = args.spec().split_name().map_or(args.spec().name, |(command, _)| command);
    let subcommands = find(name.as_bytes()).map_or(&[][..], Spec::subcommands);
    out.array(1 + 2 * subcommands.len());
    out.simple(format!("{} <subcommand> [<arg> ...]. Subcommands are:", name.to_uppercase()));
    for spec in subcommands {
        out.simple(&spec.usage()[name.len() + 1..]);
        out.simple(format!("    {}", spec.summary));
    }
    Ok(())
}

pub fn crdt_help(args: &mut Args, _: &mut Txn, out: &mut Reply) -> Result<()> {
    let (name, subcommand) = (args.next(), args.next());
    if !args.is_done() {
        return Err(args.wrong_arity());
    }
    let describe = |spec: &Spec| [spec.usage(), format!("    {}", spec.summary)];
    let lines: Vec<String> = match name {
        None => {
            let own = COMMANDS.iter().filter(|spec| spec.name.starts_with("crdt.") && !spec.is_container());
            let heading = "The commands that zmesh adds to those of Redis are:".into();
            std::iter::once(heading).chain(own.flat_map(describe)).collect()
        }
        Some(name) => {
            let unknown = |word| Error::err(format_args!("unknown command '{}'. Try CRDT.HELP.", excerpt(word, 128)));
            let command = named(name).or_else(|| find(&[b"crdt.", name].concat())).ok_or_else(|| unknown(name))?;
            let spec =
                subcommand.map_or(Ok(command), |name| find_subcommand(command, name).ok_or_else(|| unknown(name)))?;
            if spec.is_container() {
                spec.subcommands().iter().flat_map(describe).collect()
            } else {
                describe(spec).into_iter().chain([format!("    In a mesh: {}", spec.conflict.describe())]).collect()
            }
        }
    };
    out.array(lines.len());
    lines.iter().for_each(|line| out.simple(line));
    Ok(())
}

pub fn docs(args: &mut Args, _: &mut Txn, out: &mut Reply) -> Result<()> {
    let specs: Vec<_> = if args.is_done() { commands().collect() } else { args.filter_map(named).collect() };
    write_docs(specs.into_iter(), out)
}

fn write_docs<'a>(specs: impl ExactSizeIterator<Item = &'a Spec>, out: &mut Reply) -> Result<()> {
    out.map(specs.len());
    for spec in specs {
        let (arguments, subcommands) = (syntax::parse(spec.syntax), spec.subcommands());
        out.bulk(spec.name);
        out.map(2 + usize::from(!arguments.is_empty()) + usize::from(!subcommands.is_empty()));
        ["summary", spec.summary, "group", spec.group.name()].into_iter().for_each(|word| out.bulk(word));
        if !arguments.is_empty() {
            // Keys come in the order of their specs, and the last spec has all that are left.
            let last = spec.key_specs.len().saturating_sub(1);
            write_arguments(&arguments, &mut (0..).map(|index: usize| index.min(last)), out);
        }
        if !subcommands.is_empty() {
            out.bulk("subcommands");
            write_docs(subcommands.iter(), out)?;
        }
        out.check_room(0)?;
    }
    Ok(())
}

fn write_arguments(arguments: &[Argument], key_specs: &mut impl Iterator<Item = usize>, out: &mut Reply) {
    out.bulk("arguments");
    out.array(arguments.len());
    for argument in arguments {
        let (name, type_name) = (argument.name(), argument.type_name());
        let is_value = matches!(argument.form, Form::Value(_));
        let texts = [
            ("name", Some(&*name)),
            ("type", Some(type_name)),
            ("display_text", is_value.then_some(&*name)),
            ("token", argument.token),
        ];
        let key_spec = if type_name == "key" { key_specs.next() } else { None };
        let flags = [argument.is_optional.then_some("optional"), argument.is_multiple.then_some("multiple")];
        let (has_flags, has_parts) = (flags != [None, None], !argument.parts().is_empty());

        let present = texts.iter().map(|(_, text)| text.is_some()).chain([key_spec.is_some(), has_flags, has_parts]);
        out.map(present.filter(|&is_present| is_present).count());
        for (field, text) in texts.into_iter().filter_map(|(field, text)| Some((field, text?))) {
            out.bulk(field);
            out.bulk(text);
        }
        if let Some(index) = key_spec {
            out.bulk("key_spec_index");
            out.count(index);
        }
        if has_flags {
            out.bulk("flags");
            write_names(flags.into_iter().flatten(), out);
        }
        if has_parts {
            write_arguments(argument.parts(), key_specs, out);
        }
    }
}
