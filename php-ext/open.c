/* Opening a server file under PHP's rules, and reporting what came of it. */

#include "open.h"

ZEND_DECLARE_MODULE_GLOBALS(ketama)

zend_class_entry *php_ketama_exception_ce;

void php_ketama_set_error(const char *reason)
{
    strlcpy(KETAMA_G(error), reason, sizeof KETAMA_G(error));
    if (*reason)
        zend_throw_exception_ex(php_ketama_exception_ce, 0,
                                "unable to create Ketama continuum: %s", reason);
}

/* PHP's expand_filepath is avoided: its cache would hide a symbolic link that a deploy has moved. */
static zend_string *absolute_path(const char *filename)
{
    char directory[MAXPATHLEN];
    if (filename[0] == '/' || filename[0] == '\0' || !VCWD_GETCWD(directory, sizeof directory))
        return zend_string_init(filename, strlen(filename), 0);
    return zend_strpprintf(0, "%s/%s", directory, filename);
}

void php_ketama_log_warnings(const ketama_ring *ring)
{
    const char *report = ketama_ring_first_report(ring);
    while (report && *report) {
        size_t length = strcspn(report, "\n");
        char *line = estrndup(report, length);
        php_log_err(line);
        efree(line);
        report += length + (report[length] == '\n');
    }
}

ketama_ring *php_ketama_open(const char *filename)
{
    char resolved[MAXPATHLEN];
    zend_string *absolute = absolute_path(filename);
    bool is_confined = PG(open_basedir) && *PG(open_basedir);
    /* What is checked must be what is opened. */
    const char *path = is_confined && realpath(ZSTR_VAL(absolute), resolved) ? resolved : ZSTR_VAL(absolute);
    ketama_ring *ring = NULL;

    if (is_confined && (strlen(path) >= MAXPATHLEN || php_check_open_basedir_ex(path, 0) != 0)) {
        php_ketama_set_error("the server file is outside open_basedir");
    } else {
        ring = ketama_ring_open(path);
        php_ketama_set_error(ketama_error());
        php_ketama_log_warnings(ring);
    }
    zend_string_release(absolute);
    return ring;
}
