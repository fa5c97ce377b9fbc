// Compiled against a configured Squid source by `derive`: prints where the plugin's fields are.

#include "squid.h"
#include "AccessLogEntry.h"
#include "HttpRequest.h"
#include "MemObject.h"
#include "RemovalPolicy.h"
#include "SquidConfig.h"
#include "Store.h"
#include "client_side_request.h"
#include "dlink.h"
#include "http/Stream.h"
#include "store/Disk.h"

#include <cstddef>
#include <cstdio>

// The structures that src/squid/policy.rs assumes to be the same in every build.
static_assert(sizeof(void *) == 8 && SM_PAGE_SIZE == 4096, "pointers and pages");
static_assert(offsetof(RemovalPolicy, _data) == 8 && offsetof(RemovalPolicy, Add) == 24 &&
              offsetof(RemovalPolicy, Remove) == 32 && offsetof(RemovalPolicy, Referenced) == 40 &&
              offsetof(RemovalPolicy, Dereferenced) == 48 && offsetof(RemovalPolicy, PurgeInit) == 64,
              "RemovalPolicy");
static_assert(offsetof(RemovalPurgeWalker, locked) == 24 && offsetof(RemovalPurgeWalker, Next) == 32 &&
              offsetof(RemovalPurgeWalker, Done) == 40, "RemovalPurgeWalker");
static_assert(offsetof(dlink_node, data) == 0 && offsetof(dlink_node, next) == 16, "dlink_node");

#define PLACE(name, Class, member) std::printf(name " = %zu\n", offsetof(Class, member))
#define FIELD(name, Class, member, bytes) \
    static_assert(sizeof(((Class *)nullptr)->member) == bytes, name " has another size"); \
    PLACE(name, Class, member)

int main()
{
    std::printf("version = %s\n", VERSION);
#if USE_OPENSSL
    std::printf("openssl = 1\n");
#else
    std::printf("openssl = 0\n");
#endif
    FIELD("entry_key", StoreEntry, key, 8);
    FIELD("entry_mem_obj", StoreEntry, mem_obj, 8);
    FIELD("entry_repl", StoreEntry, repl, 8);
    FIELD("entry_swap_file_sz", StoreEntry, swap_file_sz, 8);
    FIELD("entry_refcount", StoreEntry, refcount, 2);
    FIELD("entry_flags", StoreEntry, flags, 2);
    std::printf("entry_private_bit = %d\n", KEY_PRIVATE);
    FIELD("mem_request", MemObject, request, 8);
    FIELD("mem_repl", MemObject, repl, 8);
    FIELD("mem_lowest", MemObject, inmem_lo, 8);
    PLACE("request_hier", HttpRequest, hier);
    FIELD("disk_repl", Store::Disk, repl, 8);
    FIELD("disk_block_size", Store::Disk, fs.blksize, 4);
    FIELD("config_dirs", SquidConfig, cacheSwap.swapDirs, 8);
    PLACE("config_dir_count", SquidConfig, cacheSwap.n_configured);
    FIELD("transaction_entry", ClientHttpRequest, entry_, 8);
    FIELD("transaction_record", ClientHttpRequest, al, 8);
    FIELD("record_head_bytes", AccessLogEntry, http.clientReplySz.header, 8);
    FIELD("record_body_bytes", AccessLogEntry, http.clientReplySz.payloadData, 8);
    PLACE("record_tags", AccessLogEntry, cache.code);
}
