// SPDX-License-Identifier: GPL-2.0
/* Makes the mistakes that the debug kernel has to catch. Only for check.sh. */

#include <linux/module.h>
#include <linux/rcupdate.h>
#include <linux/slab.h>

static bool leak;
module_param(leak, bool, 0);

static DEFINE_SPINLOCK(first);
static DEFINE_SPINLOCK(second);

static void nest(spinlock_t *outer, spinlock_t *inner)
{
	spin_lock(outer);
	spin_lock(inner);
	spin_unlock(inner);
	spin_unlock(outer);
}

static int __init faulty_init(void)
{
	char *bytes;
	int i;

	if (leak) {
		/* Several, since a stale copy of a pointer hides one. */
		for (i = 0; i < 16; i++) {
			bytes = kmalloc(100, GFP_KERNEL);
			OPTIMIZER_HIDE_VAR(bytes);
		}
		return 0;
	}

	spin_lock(&first);
	might_sleep();
	spin_unlock(&first);

	RCU_LOCKDEP_WARN(!rcu_read_lock_held(), "no read lock");

	nest(&first, &second);
	nest(&second, &first);

	bytes = kmalloc(100, GFP_KERNEL);
	if (!bytes)
		return -ENOMEM;
	kfree(bytes);
	OPTIMIZER_HIDE_VAR(bytes);
	return bytes[0] & 1 ? -EINVAL : -EIO;
}
module_init(faulty_init);

MODULE_DESCRIPTION("Mistakes for the sanitizers to find");
MODULE_LICENSE("GPL");
