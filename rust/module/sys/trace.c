// SPDX-License-Identifier: GPL-2.0
/* Tracepoints, for which Linux 6.12 has no Rust interface. */

#include <linux/bottom_half.h>

#define CREATE_TRACE_POINTS
#include "trace.h"

bool tm_tracing(void)
{
	return trace_tcp_migrate_negotiate_enabled() ||
	       trace_tcp_migrate_move_enabled() ||
	       trace_tcp_migrate_wait_enabled() ||
	       trace_tcp_migrate_refuse_enabled();
}

void tm_trace(const struct net *net, enum tm_topic topic,
	      const struct tm_step *step)
{
	/*
	 * BPF programs on tracepoints do not nest, so they would miss the steps
	 * of a softirq that came in the middle of this one.
	 */
	local_bh_disable();
	switch (topic) {
	case TM_NEGOTIATE:
		trace_tcp_migrate_negotiate(net, step);
		break;
	case TM_MOVE:
		trace_tcp_migrate_move(net, step);
		break;
	case TM_WAIT:
		trace_tcp_migrate_wait(net, step);
		break;
	case TM_REFUSE:
		trace_tcp_migrate_refuse(net, step);
		break;
	}
	local_bh_enable();
}
