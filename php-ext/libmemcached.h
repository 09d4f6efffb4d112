/* The part of libmemcached 1.x's public interface that we use. It is found at run time, in the copy
 * that php-memcached has loaded, so that this extension builds and loads without either. */

#ifndef PHP_KETAMA_LIBMEMCACHED_H
#define PHP_KETAMA_LIBMEMCACHED_H

#include "common.h"

typedef struct memcached_st memcached_st;
typedef struct memcached_instance_st memcached_instance_st;
typedef void *memcached_server_list_st;
typedef int memcached_return_t, memcached_callback_t;
typedef int (*memcached_clone_fn)(memcached_st *, const memcached_st *);
typedef int (*memcached_cleanup_fn)(const memcached_st *);

/* Its first member only. */
typedef struct {
    struct {
        uint32_t (*function)(const char *, size_t, void *);
        void *context;
    } base_hash;
} hashkit_st;

enum {
    MEMCACHED_SUCCESS = 0,
    MEMCACHED_FAILURE = 1,
    MEMCACHED_MEMORY_ALLOCATION_FAILURE = 17,
    MEMCACHED_SERVER_MARKED_DEAD = 35,
    MEMCACHED_INVALID_ARGUMENTS = 38,
    MEMCACHED_BEHAVIOR_HASH = 2,
    MEMCACHED_BEHAVIOR_KETAMA = 3,
    MEMCACHED_BEHAVIOR_DISTRIBUTION = 9,
    MEMCACHED_BEHAVIOR_SORT_HOSTS = 12,
    MEMCACHED_BEHAVIOR_CONNECT_TIMEOUT = 14,
    MEMCACHED_BEHAVIOR_RETRY_TIMEOUT = 15,
    MEMCACHED_BEHAVIOR_KETAMA_WEIGHTED = 16,
    MEMCACHED_BEHAVIOR_REMOVE_FAILED_SERVERS = 35,
    MEMCACHED_BEHAVIOR_DEAD_TIMEOUT = 36,
    MEMCACHED_CALLBACK_CLEANUP_FUNCTION = 2,
    MEMCACHED_CALLBACK_CLONE_FUNCTION = 3,
    MEMCACHED_DISTRIBUTION_MODULA = 0,
    MEMCACHED_HASH_DEFAULT = 0,
    MEMCACHED_DEFAULT_PORT = 11211,
};

#define LIBMEMCACHED_FUNCTIONS(X) \
    X(const char *, memcached_lib_version, (void)) \
    X(uint64_t, memcached_behavior_get, (memcached_st *, int)) \
    X(int, memcached_behavior_set, (memcached_st *, int, uint64_t)) \
    X(int, memcached_behavior_get_distribution, (memcached_st *)) \
    X(int, memcached_behavior_set_distribution, (memcached_st *, int)) \
    X(void *, memcached_callback_get, (memcached_st *, int, int *)) \
    X(int, memcached_callback_set, (memcached_st *, int, const void *)) \
    X(const hashkit_st *, memcached_get_hashkit, (const memcached_st *)) \
    X(uint32_t, memcached_server_count, (const memcached_st *)) \
    X(int, memcached_server_error_return, (const memcached_instance_st *)) \
    X(const memcached_instance_st *, memcached_server_get_last_disconnect, (const memcached_st *)) \
    X(const memcached_instance_st *, memcached_server_instance_by_position, (const memcached_st *, uint32_t)) \
    X(void *, memcached_server_list_append, (void *, const char *, uint16_t, int *)) \
    X(void, memcached_server_list_free, (void *)) \
    X(const char *, memcached_server_name, (const memcached_instance_st *)) \
    X(uint16_t, memcached_server_port, (const memcached_instance_st *)) \
    X(int, memcached_server_push, (memcached_st *, void *)) \
    X(void, memcached_servers_reset, (memcached_st *))

#pragma GCC visibility push(hidden)

/* Under other symbols, or they would replace the real functions of these names. */
#define DECLARE(result, name, parameters) extern result(*name) parameters __asm__("php_ketama_" #name);
LIBMEMCACHED_FUNCTIONS(DECLARE)
#undef DECLARE

#define KMC_LOG(line) php_log_err(line)
#define KMC_OPTIONS_MAY_CHANGE 0
#include <ketama_memcached.h>

/* Why php-memcached cannot be used, or "" if it can. */
extern char php_ketama_memcached_obstacle[256];

void php_ketama_find_libmemcached(void);

/* What may be a Memcached object's client; NULL until its constructor has run. */
memcached_st *php_ketama_client_of(const zend_object *object);

/* Why clients cannot be taken from Memcached objects, or from the session handler's data, or NULL if
 * they can. php-memcached has no accessor, so each is tried out once, in a way that cannot crash. */
const char *php_ketama_check_objects(zend_class_entry *memcached_class);
const char *php_ketama_check_session_data(const void *data);

#pragma GCC visibility pop

#endif
