/* Ketama\attach and Ketama\status. */

#include "attach.h"

#include "guards.h"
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

const ketama_ring *php_ketama_attach(memcached_st *client, const char *filename, php_ketama_objection *objection,
                                     const char **reason)
{
    zend_string *path = php_ketama_absolute_path(filename);
    followed *known = zend_hash_find_ptr(&KETAMA_G(followed), path);
    kmc_ring *fresh = kmc_share(php_ketama_try_open(ZSTR_VAL(path), reason));
    const ketama_ring *attached = NULL;
    const char *objected = fresh && objection ? objection(fresh->ring, ZSTR_VAL(path)) : NULL;
    if (objected)
        *reason = objected;
    if (fresh && !objected && kmc_attach(client, fresh) == MEMCACHED_SUCCESS) {
        attached = fresh->ring;
        remember(path, known, fresh);
    } else if (known && *reason != php_ketama_outside_basedir) {
        /* Another site of this worker may have left the ring, hence the test of open_basedir. */
        char *why = estrdup(*reason);
        bool will_do = !objection || !objection(known->good->ring, ZSTR_VAL(path));
        if (will_do && kmc_attach(client, known->good) == MEMCACHED_SUCCESS) {
            attached = known->good->ring;
            log_once(known, path, why);
            kmc_note_problem(client, why);
        }
        efree(why);
    }
    kmc_release(fresh);
    zend_string_release(path);
    return attached;
}

/* A file that does not load is logged, and leaves the last good ring in use. */
static void attach_again(memcached_st *client, const char *path)
{
    const char *reason;
    php_ketama_attach(client, path, NULL, &reason);
}

PHP_FUNCTION(Ketama_attach)
{
    (void)return_value;
    zval *object;
    char *filename;
    size_t length;
    if (zend_parse_parameters(ZEND_NUM_ARGS(), "Op", &object, memcached_ce, &filename, &length) == FAILURE)
        RETURN_THROWS();
    const char *reason = memcached_ce ? php_ketama_check_objects(memcached_ce) : php_ketama_memcached_obstacle;
    memcached_st *client = reason ? NULL : php_ketama_client_of(Z_OBJ_P(object));
    if (client && php_ketama_attach(client, filename, NULL, &reason))
        php_ketama_guard(Z_OBJ_P(object), php_ketama_absolute_path(filename));
    else
        zend_throw_exception_ex(php_ketama_exception_ce, 0, "cannot attach: %s", reason ? reason : "the constructor of Memcached was not called");
}

static void add_text(zval *array, const char *key, const char *text)
{
    if (text && *text)
        add_assoc_string(array, key, text);
    else
        add_assoc_null(array, key);
}

PHP_FUNCTION(Ketama_status)
{
    zval *object = NULL;
    if (zend_parse_parameters(ZEND_NUM_ARGS(), "|O!", &object, memcached_ce) == FAILURE)
        RETURN_THROWS();
    const char *fingerprint = KETAMA_G(session_fingerprint), *problem = KETAMA_G(session_problem);
    if (object) {
        if (memcached_ce)
            php_ketama_follow_file(Z_OBJ_P(object));
        fingerprint = ketama_memcached_status(memcached_ce ? php_ketama_client_of(Z_OBJ_P(object)) : NULL, &problem);
    }
    array_init(return_value);
    add_text(return_value, "fingerprint", fingerprint);
    add_text(return_value, "problem", problem);
}

void php_ketama_start_attaching(int type)
{
    php_ketama_find_libmemcached();
    /* A persistent client would call into a module that is gone. */
    if (type == MODULE_TEMPORARY)
        strcpy(php_ketama_memcached_obstacle, "load the ketama extension in php.ini, not with dl()");
    memcached_ce = *php_ketama_memcached_obstacle ? NULL : zend_hash_str_find_ptr(CG(class_table), ZEND_STRL("memcached"));
    if (memcached_ce && !php_ketama_install_guards(memcached_ce, attach_again)) {
        strcpy(php_ketama_memcached_obstacle, "other extensions have taken all of PHP's reserved slots");
        memcached_ce = NULL;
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
