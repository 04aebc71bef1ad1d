/* A Redis module with a leak and a list that only grows, for docs/find-a-leak.md. `GREET name` answers "Hello, name!". */
#include <stdio.h>
#include <stdlib.h>

/* Redis hands a module its functions by name. These are the four that this one needs. */
static void (*set_attributes)(void *context, const char *name, int version, int api);
static int (*create_command)(void *context, const char *name, int (*run)(void *, void **, int), const char *flags,
                             int first_key, int last_key, int step);
static const char *(*string_of)(void *string, size_t *length);
static int (*reply)(void *context, const char *text);

static char *render(const char *name) {
    char *text = malloc(1000);
    if (text) snprintf(text, 1000, "Hello, %s!", name);
    return text;
}

struct visit {
    struct visit *earlier;
    char name[500];
} *guest_book;

static void sign(const char *name) {
    struct visit *visit = calloc(1, sizeof *visit);
    if (!visit) return;
    snprintf(visit->name, sizeof visit->name, "%s", name);
    visit->earlier = guest_book;
    guest_book = visit;
}

static int greet(void *context, void **words, int count) {
    const char *name = count > 1 ? string_of(words[1], NULL) : "stranger";
    char *text = render(name);
    sign(name);
    return reply(context, text ? text : "Hello!");
}

int RedisModule_OnLoad(void *context) {
    int (*find)(const char *, void *) = *(void **)context;
    if (find("RedisModule_SetModuleAttribs", &set_attributes) || find("RedisModule_CreateCommand", &create_command) ||
        find("RedisModule_StringPtrLen", &string_of) || find("RedisModule_ReplyWithCString", &reply))
        return 1;
    set_attributes(context, "greet", 1, 1);
    return create_command(context, "greet", greet, "fast", 0, 0, 0);
}
