/* Makes a libmemcached client place keys as a server file says. It is a header only, so that
 * libketama itself does not depend on libmemcached. Build with `pkg-config ketama-memcached`.
 *
 * ketama_memcached_attach and ketama_memcached_status are the whole interface. Names that start with kmc_ are private.
 *
 * How it works: under libmemcached's modula distribution a key's server is hash % count. The client
 * gets the file's servers in the file's order, and a hash function that returns a server's index.
 */

#ifndef KETAMA_MEMCACHED_H
#define KETAMA_MEMCACHED_H

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include <ketama_ring.h>

/* The PHP extension finds libmemcached at run time, has a log of its own, and refuses the options
 * that would undo an attachment. */
#ifndef KMC_LOG
#define KMC_OPTIONS_MAY_CHANGE 1
#include <libmemcached/memcached.h>
#define KMC_LOG(line) ketama_warn(line)
#endif

/* Gives the client the file's servers in place of its own, and sends every key where
 * `ketama lookup` would. Clones, and so pools, inherit that. The client follows a replaced
 * file within a second, if that has the same addresses in the same order. libmemcached cannot take other servers in
 * the middle of a request, so such a file is logged once, and is the status's problem until you
 * call this again. That is cheap, and connections stay open if the addresses are the same.
 *
 * On failure the client keeps its servers, its ring and the file that it follows,
 * and the reason is in ketama_error().
 *
 * Set any CLONE or CLEANUP callback of your own first; it is still called. Set no hash or
 * distribution afterwards, and add no server. */
static inline memcached_return_t ketama_memcached_attach(memcached_st *client, const char *path);

/* The fingerprint of the ring that the client really uses, or NULL if it is not attached. Unless
 * `problem` is NULL, it gets the reason why the file's last content is not in use, or NULL. Both
 * texts last until the client is freed, and change with its ring. */
static inline const char *ketama_memcached_status(const memcached_st *client, const char **problem);

/* A ring that a client shares with its clones. */
typedef struct kmc_ring {
    ketama_ring *ring;
    uint32_t count;
    size_t owners;
} kmc_ring;

/* What we know of one client. */
typedef struct kmc_attachment {
    struct kmc_attachment *next;
    /* NULL while this entry is free. */
    memcached_st *client;
    kmc_ring *shared;
    /* The program's own callbacks, and ours, of which each source file has a copy. */
    void *their_clone, *their_cleanup, *our_clone, *our_cleanup;
    /* For each server, whether it is taken for dead, and until when; a time that is past stays until
     * libmemcached's verdict has gone too. NULL before any failure. */
    uint8_t *down;
    time_t *retry_at;
    time_t next_retry;
    int has_complained;
    char problem[255];
    char fingerprint[17];
    /* The file to follow, and the second in which it was last read. NULL in the PHP extension, which follows it itself. */
    char *path;
    time_t read_at;
    /* Whether the problem is that file's, and so ends when the file is good again. */
    int is_file_at_fault;
} kmc_attachment;

/* libmemcached has no place for our state that its options do not overwrite. Entries are reused and
 * never unlinked, so the list needs no lock that a fork could leave held. */
__attribute__((weak)) kmc_attachment *kmc_attachments_3;
/* The number changes with the struct, since files from two releases may be linked together. */
#define kmc_attachments kmc_attachments_3

static inline memcached_return_t kmc_fail(memcached_return_t code, const char *reason)
{
    snprintf(ketama_error(), 255, "%s", reason);
    return code;
}

/* Takes the ring over, even if it fails. */
static inline kmc_ring *kmc_share(ketama_ring *ring)
{
    kmc_ring *shared = ring ? (kmc_ring *)malloc(sizeof *shared) : NULL;
    if (shared) {
        shared->ring = ring;
        shared->count = ketama_ring_count(ring);
        shared->owners = 1;
    } else if (ring) {
        ketama_ring_free(ring);
        kmc_fail(MEMCACHED_MEMORY_ALLOCATION_FAILURE, "not enough memory");
    }
    return shared;
}

static inline kmc_ring *kmc_retain(kmc_ring *shared)
{
    __atomic_add_fetch(&shared->owners, 1, __ATOMIC_RELAXED);
    return shared;
}

static inline void kmc_release(kmc_ring *shared)
{
    if (shared && __atomic_sub_fetch(&shared->owners, 1, __ATOMIC_ACQ_REL) == 0) {
        ketama_ring_free(shared->ring);
        free(shared);
    }
}

static inline kmc_attachment *kmc_find(const memcached_st *client)
{
    kmc_attachment *entry = __atomic_load_n(&kmc_attachments, __ATOMIC_ACQUIRE);
    while (entry && __atomic_load_n(&entry->client, __ATOMIC_RELAXED) != client)
        entry = entry->next;
    return entry;
}

static inline kmc_attachment *kmc_claim(memcached_st *client)
{
    kmc_attachment *entry;
    while ((entry = kmc_find(NULL))) {
        memcached_st *nobody = NULL;
        if (__atomic_compare_exchange_n(&entry->client, &nobody, client, 0, __ATOMIC_ACQUIRE, __ATOMIC_RELAXED))
            return entry;
    }
    if ((entry = (kmc_attachment *)calloc(1, sizeof *entry))) {
        entry->client = client;
        while (!__atomic_compare_exchange_n(&kmc_attachments, &entry->next, entry, 0, __ATOMIC_RELEASE, __ATOMIC_RELAXED))
            continue;
    }
    return entry;
}

static inline void kmc_forget_failures(kmc_attachment *self)
{
    free(self->down);
    free(self->retry_at);
    self->down = NULL;
    self->retry_at = NULL;
    self->next_retry = 0;
}

static inline void kmc_vacate(kmc_attachment *self)
{
    kmc_forget_failures(self);
    kmc_release(self->shared);
    self->shared = NULL;
    free(self->path);
    self->path = NULL;
    self->their_clone = self->their_cleanup = self->our_clone = self->our_cleanup = NULL;
    self->has_complained = 0;
    self->problem[0] = '\0';
    __atomic_store_n(&self->client, (memcached_st *)NULL, __ATOMIC_RELEASE);
}

static inline void kmc_complain(kmc_attachment *self)
{
    if (!self->has_complained)
        KMC_LOG("ketama: a hash, a distribution, sorting or a server was set on an attached memcached client, "
                "so its keys may not go where the server file says");
    self->has_complained = 1;
}

/* Returns whether there is room to remember failures. */
static inline int kmc_expect_failures(kmc_attachment *self)
{
    if (self->down)
        return 1;
    self->down = (uint8_t *)calloc(self->shared->count, 1);
    self->retry_at = (time_t *)calloc(self->shared->count, sizeof(time_t));
    if (!self->down || !self->retry_at) {
        kmc_forget_failures(self);
        return 0;
    }
    /* Without a dead timeout, libmemcached would never connect to the server again. */
    if (!memcached_behavior_get(self->client, MEMCACHED_BEHAVIOR_DEAD_TIMEOUT)) {
        uint64_t pause = memcached_behavior_get(self->client, MEMCACHED_BEHAVIOR_RETRY_TIMEOUT);
        memcached_behavior_set(self->client, MEMCACHED_BEHAVIOR_DEAD_TIMEOUT, pause ? pause : 1);
    }
    return 1;
}

/* libmemcached counts failures against its own limit, and at that gives the server this error, which
 * stays until the next. We take a server out just when libmemcached would have. */
static inline int kmc_is_dead(kmc_attachment *self, uint32_t server)
{
    const memcached_instance_st *instance = memcached_server_instance_by_position(self->client, server);
    if (self->down[server])
        return 1;
    if (memcached_server_error_return(instance) != MEMCACHED_SERVER_MARKED_DEAD) {
        self->retry_at[server] = 0;
    } else if (!self->retry_at[server]) {
        self->down[server] = 1;
        self->retry_at[server] = time(NULL) + (time_t)memcached_behavior_get(self->client, MEMCACHED_BEHAVIOR_DEAD_TIMEOUT);
        self->next_retry = self->next_retry ? self->next_retry : self->retry_at[server];
    }
    return self->down[server];
}

/* Gives another chance to the servers whose pause is over. */
static inline void kmc_revive(kmc_attachment *self, time_t now)
{
    self->next_retry = 0;
    for (uint32_t server = 0; server < self->shared->count; server++) {
        if (self->down[server] && self->retry_at[server] < now)
            self->down[server] = 0;
        else if (self->down[server] && (!self->next_retry || self->retry_at[server] < self->next_retry))
            self->next_retry = self->retry_at[server];
    }
}

static inline int kmc_has_our_options(kmc_attachment *self)
{
    return memcached_server_count(self->client) == self->shared->count &&
           memcached_behavior_get_distribution(self->client) == MEMCACHED_DISTRIBUTION_MODULA &&
           !memcached_behavior_get(self->client, MEMCACHED_BEHAVIOR_SORT_HOSTS);
}

static inline int kmc_has_servers(memcached_st *client, const kmc_attachment *self, const kmc_ring *shared);

static inline void kmc_report(kmc_attachment *self, const char *problem)
{
    char line[512];
    self->is_file_at_fault = 1;
    if (strncmp(self->problem, problem, sizeof self->problem - 1) == 0)
        return;
    snprintf(self->problem, sizeof self->problem, "%s", problem);
    snprintf(line, sizeof line, "ketama: keeping the last good ring of %.200s: %s", self->path, self->problem);
    KMC_LOG(line);
}

static inline void kmc_follow_file(kmc_attachment *self)
{
    if (!self->path || self->read_at == time(NULL))
        return;
    self->read_at = time(NULL);
    kmc_ring *fresh = kmc_share(ketama_ring_open(self->path));
    if (!fresh) {
        kmc_report(self, ketama_error());
    } else if (!kmc_has_servers(self->client, self, fresh)) {
        kmc_report(self, "the file has other servers now; call ketama_memcached_attach again");
    } else {
        kmc_release(self->shared);
        self->shared = kmc_retain(fresh);
        if (self->is_file_at_fault)
            self->problem[0] = '\0';
    }
    kmc_release(fresh);
}

/* The program may change its directory later. NULL if there is no memory. */
static inline char *kmc_absolute_path(const char *path)
{
    char directory[4096] = "";
    int is_relative = path[0] != '/' && getcwd(directory, sizeof directory);
    char *absolute = (char *)malloc(strlen(directory) + strlen(path) + 2);
    if (absolute)
        sprintf(absolute, "%s%s%s", directory, is_relative ? "/" : "", path);
    return absolute;
}

static inline uint32_t kmc_server_of(const char *key, size_t length, void *context)
{
    kmc_attachment *self = (kmc_attachment *)context;
    /* A copy of the hash that was made behind our back has outlived its client. */
    if (!self->shared)
        return 0;
    kmc_follow_file(self);
    uint32_t owner = ketama_ring_lookup(self->shared->ring, key, length);
    if (KMC_OPTIONS_MAY_CHANGE && !kmc_has_our_options(self)) {
        kmc_complain(self);
        return owner;
    }
    if (!(self->down || memcached_server_get_last_disconnect(self->client)) ||
        !memcached_behavior_get(self->client, MEMCACHED_BEHAVIOR_REMOVE_FAILED_SERVERS) || !kmc_expect_failures(self))
        return owner;
    if (self->next_retry && self->next_retry < time(NULL))
        kmc_revive(self, time(NULL));
    uint32_t server = owner;
    while (server != KETAMA_NO_SERVER && kmc_is_dead(self, server))
        server = ketama_ring_lookup_skipping(self->shared->ring, key, length, self->down);
    return server == KETAMA_NO_SERVER ? owner : server;
}

static inline hashkit_st *kmc_hashkit(const memcached_st *client)
{
    return (hashkit_st *)memcached_get_hashkit(client);
}

static inline void kmc_check_hash(kmc_attachment *self)
{
    if (kmc_hashkit(self->client)->base_hash.context != self)
        kmc_complain(self);
}

static inline memcached_return_t kmc_on_cleanup(const memcached_st *client)
{
    kmc_attachment *self = kmc_find(client);
    if (!self)
        return MEMCACHED_SUCCESS;
    memcached_cleanup_fn theirs = (memcached_cleanup_fn)self->their_cleanup;
    kmc_check_hash(self);
    kmc_vacate(self);
    return theirs ? theirs(client) : MEMCACHED_SUCCESS;
}

static inline memcached_return_t kmc_on_clone(memcached_st *clone, const memcached_st *source)
{
    kmc_attachment *original = kmc_find(source);
    if (!original)
        return MEMCACHED_SUCCESS;
    kmc_attachment *self = kmc_find(clone);
    if (self)
        kmc_vacate(self);
    /* libmemcached ignores our result, so a clone that cannot be attached gets no servers. */
    if (!(self = kmc_claim(clone))) {
        memcached_servers_reset(clone);
        return MEMCACHED_MEMORY_ALLOCATION_FAILURE;
    }
    self->shared = kmc_retain(original->shared);
    memcpy(self->problem, original->problem, sizeof self->problem);
    self->is_file_at_fault = original->is_file_at_fault;
    self->path = original->path ? kmc_absolute_path(original->path) : NULL;
    self->their_clone = original->their_clone;
    self->their_cleanup = original->their_cleanup;
    self->our_clone = original->our_clone;
    self->our_cleanup = original->our_cleanup;
    if (kmc_hashkit(clone)->base_hash.context == original)
        kmc_hashkit(clone)->base_hash.context = self;
    kmc_check_hash(self);
    return self->their_clone ? ((memcached_clone_fn)self->their_clone)(clone, source) : MEMCACHED_SUCCESS;
}

static inline void kmc_chain(memcached_st *client, memcached_callback_t which, void *callback, void **ours, void **theirs)
{
    memcached_return_t ignored;
    void *present = memcached_callback_get(client, which, &ignored);
    if (!*ours || present != *ours) {
        *theirs = present;
        memcached_callback_set(client, which, *ours = callback);
    }
}

static inline int kmc_endpoint(const kmc_ring *shared, uint32_t server, ketama_endpoint *endpoint)
{
    if (!ketama_ring_endpoint(shared->ring, server, endpoint)) {
        snprintf(ketama_error(), 255, "cannot connect to \"%.120s\": write host:port, [IPv6]:port or a socket's path",
                 ketama_ring_shown_address(shared->ring, server));
        return 0;
    }
    if (!endpoint->port && endpoint->host[0] != '/')
        endpoint->port = MEMCACHED_DEFAULT_PORT;
    return 1;
}

static inline int kmc_has_servers(memcached_st *client, const kmc_attachment *self, const kmc_ring *shared)
{
    ketama_endpoint endpoint;
    if (memcached_server_count(client) != shared->count)
        return 0;
    /* An unchanged file gives the very ring that the client has, so one server stands for all. */
    int is_same_ring = self && self->shared && ketama_ring_address(self->shared->ring, 0) == ketama_ring_address(shared->ring, 0);
    for (uint32_t server = is_same_ring ? shared->count - 1 : 0; server < shared->count; server++) {
        const memcached_instance_st *present = memcached_server_instance_by_position(client, server);
        if (!kmc_endpoint(shared, server, &endpoint) || memcached_server_port(present) != endpoint.port ||
            strcmp(memcached_server_name(present), endpoint.host) != 0)
            return 0;
    }
    return 1;
}

static inline memcached_return_t kmc_list_servers(const kmc_ring *shared, memcached_server_list_st *list)
{
    ketama_endpoint endpoint;
    for (uint32_t server = 0; server < shared->count; server++) {
        if (!kmc_endpoint(shared, server, &endpoint))
            return MEMCACHED_INVALID_ARGUMENTS;
        memcached_server_list_st longer = memcached_server_list_append(*list, endpoint.host, endpoint.port, NULL);
        if (!longer)
            return kmc_fail(MEMCACHED_MEMORY_ALLOCATION_FAILURE, "not enough memory");
        *list = longer;
    }
    return MEMCACHED_SUCCESS;
}

static inline memcached_return_t kmc_attach(memcached_st *client, kmc_ring *shared)
{
    if (memcached_behavior_get(client, MEMCACHED_BEHAVIOR_SORT_HOSTS))
        return kmc_fail(MEMCACHED_INVALID_ARGUMENTS, "the client sorts its hosts (SORT_HOSTS), which would send keys to the wrong servers");
    memcached_server_list_st list = NULL;
    kmc_attachment *self = kmc_find(client);
    memcached_return_t result = kmc_has_servers(client, self, shared) ? MEMCACHED_SUCCESS : kmc_list_servers(shared, &list);
    if (result == MEMCACHED_SUCCESS && !self && !(self = kmc_claim(client)))
        result = kmc_fail(MEMCACHED_MEMORY_ALLOCATION_FAILURE, "not enough memory");
    if (result == MEMCACHED_SUCCESS) {
        if (self->shared)
            kmc_check_hash(self);
        kmc_retain(shared);
        kmc_release(self->shared);
        self->shared = shared;
        self->problem[0] = '\0';
        kmc_chain(client, MEMCACHED_CALLBACK_CLONE_FUNCTION, (void *)kmc_on_clone, &self->our_clone, &self->their_clone);
        kmc_chain(client, MEMCACHED_CALLBACK_CLEANUP_FUNCTION, (void *)kmc_on_cleanup, &self->our_cleanup, &self->their_cleanup);
        memcached_behavior_set_distribution(client, MEMCACHED_DISTRIBUTION_MODULA);
        /* libmemcached 1.0.18 does not export the function that sets these two. */
        kmc_hashkit(client)->base_hash.function = kmc_server_of;
        kmc_hashkit(client)->base_hash.context = self;
        if (list) {
            kmc_forget_failures(self);
            memcached_servers_reset(client);
            if (memcached_server_push(client, list) != MEMCACHED_SUCCESS)
                result = kmc_fail(MEMCACHED_MEMORY_ALLOCATION_FAILURE, "not enough memory; the client has no servers now");
        }
    }
    memcached_server_list_free(list);
    return result;
}

static inline void kmc_note_problem(const memcached_st *client, const char *reason)
{
    kmc_attachment *self = kmc_find(client);
    if (self)
        snprintf(self->problem, sizeof self->problem, "%s", reason);
}

static inline memcached_return_t ketama_memcached_attach(memcached_st *client, const char *path)
{
    if (!client)
        return kmc_fail(MEMCACHED_INVALID_ARGUMENTS, "the client is NULL");
    memcached_return_t result = MEMCACHED_FAILURE;
    kmc_ring *shared = kmc_share(ketama_ring_open(path));
    if (shared) {
        const char *quiet = getenv("KETAMA_QUIET"), *warnings = ketama_ring_first_report(shared->ring);
        if (warnings && !(quiet && strcmp(quiet, "1") == 0))
            KMC_LOG(warnings);
        result = kmc_attach(client, shared);
        kmc_release(shared);
    }
    kmc_attachment *self = path ? kmc_find(client) : NULL;
    char *absolute = self ? kmc_absolute_path(path) : NULL;
    if (self && result == MEMCACHED_SUCCESS) {
        free(self->path);
        self->path = absolute;
        self->read_at = time(NULL);
    } else if (self) {
        self->is_file_at_fault = absolute && self->path && strcmp(absolute, self->path) == 0;
        free(absolute);
    }
    if (result != MEMCACHED_SUCCESS)
        kmc_note_problem(client, ketama_error());
    return result;
}

static inline const char *ketama_memcached_status(const memcached_st *client, const char **problem)
{
    kmc_attachment *self = client ? kmc_find(client) : NULL;
    if (self && self->shared)
        kmc_follow_file(self);
    if (problem)
        *problem = self && self->problem[0] ? self->problem : NULL;
    const char *fingerprint = self && self->shared ? ketama_ring_fingerprint(self->shared->ring) : NULL;
    if (fingerprint)
        snprintf(self->fingerprint, sizeof self->fingerprint, "%s", fingerprint);
    return fingerprint ? self->fingerprint : NULL;
}

#endif
