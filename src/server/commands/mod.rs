//! The commands that need a connection or the node, one file a family. The rest are in [`crate::command`].

mod admin;
mod client;
mod connection;
mod info;
pub mod link;
mod mesh;
pub mod pubsub;
pub mod script;
pub mod transaction;

use super::call::{Call, Flow};
use crate::command::{Args, Handler, ServerCommand as S, Spec};
use crate::error::{Error, Result};
use crate::node::pubsub::Topic;

pub fn run(call: &mut Call, spec: &'static Spec, args: &mut Args) -> Result<Flow> {
    let Handler::Server(command) = spec.handler else {
        return Err(Error::err("the command cannot reach the data here"));
    };
    match command {
        S::Quit => return Ok((call.out.ok(), Flow::Close).1),
        S::ClientKill => return client::kill(call, args),
        S::Shutdown => return admin::shutdown(call, args),
        S::Save => return admin::save(call),
        S::Exec => return transaction::exec(call),
        S::ScriptKill => return script::kill(call),
        S::Wait => return mesh::wait(call, args),
        S::CrdtPause => return mesh::set_paused(call, true),
        S::CrdtResume => return mesh::set_paused(call, false),
        S::CrdtDigest => return mesh::digest(call),
        S::CrdtWait => return mesh::wait_for_token(call, args),
        S::CrdtLink => return link::link(call, args),

        S::Ping => connection::ping(call, args)?,
        S::Echo => call.out.bulk(args.bytes()?),
        S::Select => connection::select(call, args)?,
        S::Hello => connection::hello(call, args)?,
        S::Auth => connection::auth(call, args)?,
        S::Reset => connection::reset(call),

        S::ClientId => call.out.integer(call.state.client.id as i64),
        S::ClientSetName => client::set_name(call, args)?,
        S::ClientGetName => client::get_name(call),
        S::ClientSetInfo => client::set_info(call, args)?,
        S::ClientList => client::list(call, args)?,
        S::ClientInfo => client::info(call),
        S::ClientUnblock => client::unblock(call, args)?,
        S::ClientReply => client::reply(call, args)?,

        S::Info => info::info(call, args)?,
        S::Time => admin::time(call),
        S::Role => admin::role(call),
        S::BgSave => admin::background_save(call, args)?,
        S::BgRewriteAof => admin::rewrite_log(call)?,
        S::LastSave => admin::last_save(call),
        S::Monitor => admin::monitor(call)?,
        S::ConfigGet => admin::config_get(call, args),
        S::ConfigSet => admin::config_set(call, args)?,
        S::ConfigResetStat => admin::reset_statistics(call),
        S::SlowlogGet => admin::slowlog_get(call, args)?,
        S::SlowlogLen => call.out.count(call.node.slowlog.count()),
        S::SlowlogReset => admin::slowlog_reset(call),
        S::FunctionFlush => admin::function_flush(call, args)?,
        S::FunctionList => call.out.array(0),

        S::Multi => transaction::multi(call)?,
        S::Discard => transaction::discard(call)?,
        S::Watch => transaction::watch(call, args)?,
        S::Unwatch => transaction::unwatch(call),

        S::Eval | S::EvalSha | S::EvalRo | S::EvalShaRo => script::eval(call, args)?,
        S::ScriptLoad => script::load(call, args)?,
        S::ScriptExists => script::exists(call, args)?,
        S::ScriptFlush => script::flush(call, args)?,

        S::Subscribe => pubsub::subscribe(call, args, Topic::Channel),
        S::PSubscribe => pubsub::subscribe(call, args, Topic::Pattern),
        S::SSubscribe => pubsub::subscribe(call, args, Topic::ShardChannel),
        S::Unsubscribe => pubsub::unsubscribe(call, args, Topic::Channel),
        S::PUnsubscribe => pubsub::unsubscribe(call, args, Topic::Pattern),
        S::SUnsubscribe => pubsub::unsubscribe(call, args, Topic::ShardChannel),
        S::Publish => pubsub::publish(call, args, false)?,
        S::SPublish => pubsub::publish(call, args, true)?,
        S::PubSubChannels => pubsub::channels(call, args, Topic::Channel)?,
        S::PubSubShardChannels => pubsub::channels(call, args, Topic::ShardChannel)?,
        S::PubSubNumSub => pubsub::subscriber_counts(call, args, Topic::Channel),
        S::PubSubShardNumSub => pubsub::subscriber_counts(call, args, Topic::ShardChannel),
        S::PubSubNumPat => call.out.count(call.node.events.pubsub.name_count(Topic::Pattern)),

        S::CrdtClock => mesh::token(call)?,
        S::CrdtPeerAdd => mesh::add_peer(call, args)?,
        S::CrdtPeerRemove => mesh::remove_peer(call, args)?,
        S::CrdtPeerList => mesh::list_peers(call)?,
        S::CrdtPeerForget => mesh::forget_peer(call, args)?,
    }
    Ok(Flow::Done)
}
