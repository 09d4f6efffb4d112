/* Ketama\attach, and the guards that keep a Memcached object attached. */

#include "attach.h"

#include "open.h"
#include "report.h"

enum { MAX_FOLLOWED = 64 };

/* A file's last good ring, which outlives the request. */
typedef struct {
    kmc_ring *good;
    zend_ulong logged_reason;
} followed;

static zend_class_entry *memcached_ce;

void php_ketama_free_followed(zval *entry)
{
    kmc_release(((followed *)Z_PTR_P(entry))->good);
    pefree(Z_PTR_P(entry), true);
}

static void remember(const zend_string *path, followed *known, kmc_ring *ring)
{
    HashTable *files = &KETAMA_G(followed);
    followed entry = {.good = kmc_retain(ring)};
    if (known) {
        kmc_release(known->good);
        *known = entry;
        return;
    }
    if (zend_hash_num_elements(files) == MAX_FOLLOWED) {
        Bucket *oldest;
        ZEND_HASH_FOREACH_BUCKET(files, oldest) {
            zend_hash_del_bucket(files, oldest);
            break;
        } ZEND_HASH_FOREACH_END();
    }
    zend_hash_str_add_mem(files, ZSTR_VAL(path), ZSTR_LEN(path), &entry, sizeof entry);
}

static void log_once(followed *known, const zend_string *path, const char *reason)
{
    zend_ulong hash = zend_hash_func(reason, strlen(reason));
    if (known->logged_reason != hash) {
        zend_string *line = zend_strpprintf(0, "ketama: keeping the last good ring of %s: %s", ZSTR_VAL(path), reason);
        php_log_err(ZSTR_VAL(line));
        zend_string_release(line);
    }
    known->logged_reason = hash;
}

const ketama_ring *php_ketama_attach(memcached_st *client, const char *filename, const char **reason)
{
    zend_string *path = php_ketama_absolute_path(filename);
    followed *known = zend_hash_find_ptr(&KETAMA_G(followed), path);
    kmc_ring *fresh = kmc_share(php_ketama_try_open(ZSTR_VAL(path), reason));
    const ketama_ring *attached = NULL;
    if (fresh && kmc_attach(client, fresh) == MEMCACHED_SUCCESS) {
        attached = fresh->ring;
        remember(path, known, fresh);
    } else if (known && *reason != php_ketama_outside_basedir) {
        /* Another site of this worker may have left the ring, hence the test of open_basedir. */
        char *why = estrdup(*reason);
        if (kmc_attach(client, known->good) == MEMCACHED_SUCCESS) {
            attached = known->good->ring;
            log_once(known, path, why);
        }
        efree(why);
    }
    kmc_release(fresh);
    zend_string_release(path);
    return attached;
}

/* php-memcached has no accessor. The client is the first member of the struct around the object,
 * and is NULL until the constructor has run. */
static memcached_st *client_of(const zend_object *object)
{
    return *(memcached_st *const *)((const char *)object - object->handlers->offset);
}

PHP_FUNCTION(Ketama_attach)
{
    (void)return_value;
    zval *object;
    char *filename;
    size_t length;
    if (zend_parse_parameters(ZEND_NUM_ARGS(), "Op", &object, memcached_ce, &filename, &length) == FAILURE)
        RETURN_THROWS();
    const char *reason = php_ketama_memcached_obstacle;
    if (memcached_ce && !client_of(Z_OBJ_P(object)))
        reason = "the constructor of Memcached was not called";
    else if (memcached_ce && php_ketama_attach(client_of(Z_OBJ_P(object)), filename, &reason))
        return;
    zend_throw_exception_ex(php_ketama_exception_ce, 0, "cannot attach: %s", reason);
}

static bool would_move_keys(zend_long option, zval *value)
{
    switch (option) {
    case MEMCACHED_BEHAVIOR_HASH:
    case MEMCACHED_BEHAVIOR_KETAMA_WEIGHTED:
        return true;
    case MEMCACHED_BEHAVIOR_KETAMA:
    case MEMCACHED_BEHAVIOR_DISTRIBUTION:
    case MEMCACHED_BEHAVIOR_SORT_HOSTS:
        return Z_TYPE_P(value) == IS_OBJECT || zval_get_long(value) != 0;
    default:
        return false;
    }
}

/* A warning and false are how php-memcached itself refuses an option. */
static void refuse(zval *return_value, const char *what)
{
    php_error_docref(NULL, E_WARNING, "%s is ignored: this client follows a server file through Ketama\\attach()", what);
    RETVAL_FALSE;
}

#define PLACEMENT_OPTION "An option for the hash, the distribution or sorting"

static void guard_option(zif_handler original, INTERNAL_FUNCTION_PARAMETERS)
{
    zval *option = ZEND_CALL_ARG(execute_data, 1);
    if (ZEND_NUM_ARGS() == 2 && Z_TYPE_P(option) <= IS_STRING && would_move_keys(zval_get_long(option), option + 1))
        refuse(return_value, PLACEMENT_OPTION);
    else
        original(INTERNAL_FUNCTION_PARAM_PASSTHRU);
}

static void guard_options(zif_handler original, INTERNAL_FUNCTION_PARAMETERS)
{
    zval *options = ZEND_CALL_ARG(execute_data, 1), *value;
    zend_ulong option;
    zend_string *name;
    bool has_refused = false;
    if (ZEND_NUM_ARGS() == 1 && Z_TYPE_P(options) == IS_ARRAY) {
        SEPARATE_ARRAY(options);
        ZEND_HASH_FOREACH_KEY_VAL(Z_ARRVAL_P(options), option, name, value) {
            if (!name && would_move_keys((zend_long)option, value)) {
                zend_hash_index_del(Z_ARRVAL_P(options), option);
                has_refused = true;
            }
        } ZEND_HASH_FOREACH_END();
    }
    original(INTERNAL_FUNCTION_PARAM_PASSTHRU);
    if (has_refused)
        refuse(return_value, PLACEMENT_OPTION);
}

static void guard_servers(zif_handler original, INTERNAL_FUNCTION_PARAMETERS)
{
    (void)original;
    (void)execute_data;
    refuse(return_value, "The call");
}

/* A client without servers has plainly stopped following, and may be set up afresh. */
static void detach(zif_handler original, INTERNAL_FUNCTION_PARAMETERS)
{
    memcached_st *client = client_of(Z_OBJ_P(ZEND_THIS));
    original(INTERNAL_FUNCTION_PARAM_PASSTHRU);
    if (memcached_server_count(client) == 0) {
        memcached_behavior_set(client, MEMCACHED_BEHAVIOR_HASH, MEMCACHED_HASH_DEFAULT);
        kmc_attachment *attachment = kmc_find(client);
        memcached_callback_set(client, MEMCACHED_CALLBACK_CLONE_FUNCTION, attachment->their_clone);
        memcached_callback_set(client, MEMCACHED_CALLBACK_CLEANUP_FUNCTION, attachment->their_cleanup);
        kmc_vacate(attachment);
    }
}

static struct {
    const char *method;
    void (*guard)(zif_handler original, INTERNAL_FUNCTION_PARAMETERS);
    zif_handler original;
} guards[] = {
    {"setoption", guard_option, NULL},  {"setoptions", guard_options, NULL}, {"addserver", guard_servers, NULL},
    {"addservers", guard_servers, NULL}, {"setbucket", guard_servers, NULL},  {"resetserverlist", detach, NULL},
};

static void call_guarded(size_t which, INTERNAL_FUNCTION_PARAMETERS)
{
    const memcached_st *client = client_of(Z_OBJ_P(ZEND_THIS));
    if (client && kmc_find(client))
        guards[which].guard(guards[which].original, INTERNAL_FUNCTION_PARAM_PASSTHRU);
    else
        guards[which].original(INTERNAL_FUNCTION_PARAM_PASSTHRU);
}

/* A handler each, since a method's name may be an alias. */
#define HANDLER(which) \
    static ZEND_NAMED_FUNCTION(handler_##which) { call_guarded(which, INTERNAL_FUNCTION_PARAM_PASSTHRU); }
HANDLER(0) HANDLER(1) HANDLER(2) HANDLER(3) HANDLER(4) HANDLER(5)
static const zif_handler handlers[] = {handler_0, handler_1, handler_2, handler_3, handler_4, handler_5};

void php_ketama_start_attaching(int type)
{
    php_ketama_find_libmemcached();
    /* A persistent client would call into a module that is gone. */
    if (type == MODULE_TEMPORARY)
        strcpy(php_ketama_memcached_obstacle, "load the ketama extension in php.ini, not with dl()");
    memcached_ce = *php_ketama_memcached_obstacle ? NULL : zend_hash_str_find_ptr(CG(class_table), ZEND_STRL("memcached"));
    for (size_t i = 0; memcached_ce && i < sizeof guards / sizeof *guards; i++) {
        zend_function *method = zend_hash_str_find_ptr(&memcached_ce->function_table, guards[i].method, strlen(guards[i].method));
        if (method) {
            guards[i].original = method->internal_function.handler;
            method->internal_function.handler = handlers[i];
        }
    }
}

/* PHP has freed the persistent clients by now. */
void php_ketama_stop_attaching(void)
{
    for (kmc_attachment **link = &kmc_attachments, *entry; (entry = *link);) {
        if (entry->client) {
            link = &entry->next;
        } else {
            *link = entry->next;
            free(entry);
        }
    }
}
