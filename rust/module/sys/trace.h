/* SPDX-License-Identifier: GPL-2.0 */
/*
 * One tracepoint for each topic of the counters. Programs rely on the fields
 * and their order, so add new ones at the end.
 */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM tcp_migrate

#if !defined(TM_TRACE_H) || defined(TRACE_HEADER_MULTI_READ)
#define TM_TRACE_H

#include <linux/tracepoint.h>
#include <net/net_namespace.h>

#include "glue.h"

DECLARE_EVENT_CLASS(tcp_migrate_step,
	TP_PROTO(const struct net *net, const struct tm_step *step),
	TP_ARGS(net, step),

	TP_STRUCT__entry(
		__field(u64, id)
		__field(u32, netns)
		__field(u16, sport)
		__field(u16, dport)
		__array(u8, saddr, 16)
		__array(u8, daddr, 16)
		__field(u16, via_sport)
		__field(u16, via_dport)
		__array(u8, via_saddr, 16)
		__array(u8, via_daddr, 16)
		__array(char, step, 24)
	),

	TP_fast_assign(
		__entry->id = step->id;
		__entry->netns = net->ns.inum;
		__entry->sport = step->path.local.port;
		__entry->dport = step->path.remote.port;
		memcpy(__entry->saddr, step->path.local.addr, 16);
		memcpy(__entry->daddr, step->path.remote.addr, 16);
		__entry->via_sport = step->via.local.port;
		__entry->via_dport = step->via.remote.port;
		memcpy(__entry->via_saddr, step->via.local.addr, 16);
		memcpy(__entry->via_daddr, step->via.remote.addr, 16);
		memcpy(__entry->step, step->name, 24);
	),

	TP_printk("%s netns=%u id=%llu saddr=%pI6c sport=%hu daddr=%pI6c dport=%hu via_saddr=%pI6c via_sport=%hu via_daddr=%pI6c via_dport=%hu",
		  __entry->step, __entry->netns, __entry->id,
		  __entry->saddr, __entry->sport, __entry->daddr, __entry->dport,
		  __entry->via_saddr, __entry->via_sport,
		  __entry->via_daddr, __entry->via_dport)
);

#define TM_EVENT(name)							\
	DEFINE_EVENT(tcp_migrate_step, name,				\
		TP_PROTO(const struct net *net, const struct tm_step *step), \
		TP_ARGS(net, step))

TM_EVENT(tcp_migrate_negotiate);
TM_EVENT(tcp_migrate_move);
TM_EVENT(tcp_migrate_wait);
TM_EVENT(tcp_migrate_refuse);

#endif

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH rust/module/sys
#define TRACE_INCLUDE_FILE trace
#include <trace/define_trace.h>
