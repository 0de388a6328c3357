/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The room that TCP sockets and requests keep for a migration module.
 */
#ifndef _NET_TCP_MIGRATE_SOCK_H
#define _NET_TCP_MIGRATE_SOCK_H

#include <linux/types.h>

#define TCP_MIGRATE_REQUEST_SIZE	96

/**
 * struct tcp_migrate_sock - the module's fields in every TCP socket
 * @conn: set by tcp_migrate_attach(), cleared after ->release()
 * @wait: free for the module; starts as zero, inherited from a listener
 * @mode: likewise
 * @cause: likewise
 */
struct tcp_migrate_sock {
	void	*conn;
	u32	wait;
	u8	mode;
	u8	cause;
};

#endif /* _NET_TCP_MIGRATE_SOCK_H */
