/*
 * Varnish's installed headers, and the little that the module needs beyond them. Only the leading
 * fields that it uses are declared. Each structure is checked by its magic number before use.
 */

#define _GNU_SOURCE
#include <dlfcn.h>

/* The name of this field of struct boc differs by version. */
#define len_so_far fetched_so_far

#if __has_include("cache/cache_vinyld.h")
#include "cache/cache_vinyld.h"
#else
#include "cache/cache_varnishd.h"
#endif
#include "vcl.h"
#include "vrt_obj.h"

#define STEVEDORE_MAGIC 0x4baf43db
struct stevedore {
	unsigned magic;
	const char *kind;
	void *callbacks[8];
	void *free_buffer;
	struct chunk *(*allocate)(const struct stevedore *, size_t);
	void *more_callbacks[2];
	const void *methods;
	struct lru *lru;
	void *variables[3];
	/* Begins with a magic number, which tells malloc from file. */
	unsigned *state;
};

#define LRU_MAGIC 0x3fec7bb0
struct lru {
	unsigned magic;
	struct objcore *oldest;
	/* Points to the newest object's link to the next. */
	void *end;
	struct lock lock;
};

/* What varnishstat shows of a storage. */
struct counters {
	uint64_t c_req, c_fail, c_bytes, c_freed, g_alloc, g_bytes, g_space;
};

#define MALLOC_MAGIC 0x1ac8a345
struct malloc_state {
	unsigned magic;
	struct lock lock;
	int64_t limit, used;
	struct counters *counters;
};

#define FILE_MAGIC 0x52962ee7
struct file_state {
	unsigned magic;
	struct lock lock;
	struct counters *counters;
};

/* One allocation from a storage. */
#define CHUNK_MAGIC 0x1a4e51c0
struct chunk {
	unsigned magic;
	struct chunk *next;
	void *unused[3];
	unsigned filled, size;
};

#define OBJECT_MAGIC 0x32851d42
struct object {
	unsigned magic;
	struct chunk *head;
#define OBJ_FIXATTR(upper, name, bytes) uint8_t fixed_##name[bytes];
#include "tbl/obj_attr.h"
#define OBJ_VARATTR(upper, name) void *variable_##name;
#include "tbl/obj_attr.h"
#define OBJ_VARATTR(upper, name) unsigned length_##name;
#include "tbl/obj_attr.h"
	struct chunk *esi;
	struct chunk *body;
};

/* All objects of one hash, the newest first. */
#define OBJHEAD_MAGIC 0x1b96615d
struct objhead {
	unsigned magic;
	int references;
	struct lock lock;
	struct objcore *newest;
	void *end;
	uint8_t digest[DIGEST_LEN];
};

extern const char SML_methods;
void SML_FreeBuf(struct worker *, const struct stevedore *, uintptr_t);
extern struct stevedore *stv_transient;
extern struct vcl *vcl_active;

int STV__iter(struct stevedore **);
int LRU_NukeOne(struct worker *, struct lru *);
void HSH_Kill(struct objcore *);
int HSH_Snipe(const struct worker *, struct objcore *);
/* Later versions take no third argument. In C's calling conventions a surplus one is ignored. */
int HSH_DerefObjCore(struct worker *, struct objcore **, int);
