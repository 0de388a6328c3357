// SPDX-License-Identifier: GPL-2.0
/*
 * Connects to an echo server, moves the connection to another address of this
 * host, and shows that it still works.
 *
 *   cc -I proc/uapi -o migrate-example tools/example/move.c
 *   ./migrate-example 203.0.113.2 7 198.51.100.2
 */
#include <arpa/inet.h>
#include <err.h>
#include <linux/tcp_migrate.h>
#include <netdb.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <unistd.h>

int main(int argc, char **argv)
{
	struct addrinfo hints = { .ai_socktype = SOCK_STREAM }, *server;
	struct tcp_migrate_to to = { 0 };
	struct tcp_migrate_info info;
	socklen_t len = sizeof(info);
	char echo[6] = "";
	int fd, on = 1;

	if (argc != 4)
		errx(2, "usage: %s SERVER PORT NEW-LOCAL-ADDRESS", argv[0]);
	if (getaddrinfo(argv[1], argv[2], &hints, &server))
		errx(1, "cannot find %s, port %s", argv[1], argv[2]);
	to.family = server->ai_family;
	if (inet_pton(to.family, argv[3], to.addr) != 1)
		errx(1, "%s is no address of the server's family", argv[3]);

	/* A program has to turn migration on only if net.migrate.enabled is 1. */
	fd = socket(server->ai_family, SOCK_STREAM, 0);
	if (fd < 0 || setsockopt(fd, IPPROTO_TCP, TCP_MIGRATE_ENABLE, &on, sizeof(on)))
		err(1, "no migratable socket");
	if (connect(fd, server->ai_addr, server->ai_addrlen))
		err(1, "connect");

	if (ioctl(fd, SIOCTCPMIGRATE, &to))
		err(1, "move");
	if (getsockopt(fd, IPPROTO_TCP, TCP_MIGRATE_INFO, &info, &len))
		err(1, "status");
	printf("moves: %u, the last in %u us\n", info.moves, info.last_handoff_us);

	if (write(fd, "hello", 5) != 5 || recv(fd, echo, 5, MSG_WAITALL) != 5)
		errx(1, "no echo");
	printf("echo: %s\n", echo);
	return 0;
}
