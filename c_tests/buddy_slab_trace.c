/* Plays a trace of allocations and frees on the buddy or slab allocator, and writes the offsets. */
#define _GNU_SOURCE
#include <errno.h>
#include <limits.h>
#include <polymalloc/buddy_slab.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    MAX_LINE = 1024,     /* bytes */
    MAX_COUNT = 1000000, /* more objects than the memory can hold */
    CHARACTERS = 0x110000,
};

/* The trace, and the place in it that an error names. */
static struct {
    const char *path;
    FILE *file;
    long line;
    enum { UTF8, UTF16_LITTLE, UTF16_BIG } encoding;
    int ahead[2], ahead_used; /* the two bytes that showed the encoding */
} input;

/* The objects of a name's earliest line. A freed one is NULL. */
struct group {
    int count, size;
    char *objects[];
};

static struct group *groups[CHARACTERS];
static char memory[MEMORY_SIZE];
static bool taken[MEMORY_SIZE];
static FILE *output;
static char *unfinished_output;

__attribute__((noreturn, format(printf, 1, 2))) static void fail(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    fprintf(stderr, "%s:%ld: ", input.path, input.line);
    vfprintf(stderr, format, arguments);
    fputc('\n', stderr);
    va_end(arguments);
    exit(1);
}

__attribute__((noreturn)) static void fail_on_file(const char *path) {
    perror(path);
    exit(1);
}

/* ---- Reading text ---- */

static int read_byte(void) {
    int byte = input.ahead_used < 2 ? input.ahead[input.ahead_used++] : getc(input.file);
    if (byte == EOF && ferror(input.file)) fail_on_file(input.path);
    return byte;
}

static void open_input(const char *path) {
    input.path = path;
    input.file = fopen(path, "rb");
    if (!input.file) fail_on_file(path);
    int first = input.ahead[0] = getc(input.file), second = input.ahead[1] = getc(input.file);
    if (ferror(input.file)) fail_on_file(path);
    if ((first == 0xff && second == 0xfe) || (first > 0 && second == 0)) input.encoding = UTF16_LITTLE;
    if ((first == 0xfe && second == 0xff) || (first == 0 && second > 0)) input.encoding = UTF16_BIG;
}

static int read_utf16_unit(void) {
    int first = read_byte();
    if (first == EOF) return EOF;
    int second = read_byte();
    if (second == EOF) fail("the file ends in the middle of a UTF-16 character");
    return input.encoding == UTF16_BIG ? first << 8 | second : second << 8 | first;
}

static int read_utf16(void) {
    int high = read_utf16_unit();
    if (high < 0xd800 || high > 0xdfff) return high;
    int low = read_utf16_unit();
    if (high > 0xdbff || low < 0xdc00 || low > 0xdfff) fail("this is not valid UTF-16");
    return 0x10000 + ((high - 0xd800) << 10) + (low - 0xdc00);
}

static int read_utf8(void) {
    static const int least[] = {0, 0x80, 0x800, 0x10000};
    int lead = read_byte();
    if (lead < 0x80) return lead;
    int more = lead < 0xe0 ? 1 : lead < 0xf0 ? 2 : 3, character = lead & (0x3f >> more);
    bool valid = lead >= 0xc0 && lead <= 0xf4;
    for (int i = 0; valid && i < more; i++) {
        int byte = read_byte();
        valid = byte >= 0x80 && byte <= 0xbf;
        character = character << 6 | (byte & 0x3f);
    }
    if (!valid || character < least[more] || character >= CHARACTERS)
        fail("byte 0x%02X is not text: save the file as UTF-8 or UTF-16", lead);
    return character;
}

static int read_character(void) {
    return input.encoding == UTF8 ? read_utf8() : read_utf16();
}

static char *append_utf8(char *end, int character) {
    int more = (character >= 0x80) + (character >= 0x800) + (character >= 0x10000);
    *end++ = (char)(more ? 0xff80 >> more | character >> 6 * more : character);
    while (more--) *end++ = (char)(0x80 | (character >> 6 * more & 0x3f));
    return end;
}

/* One line as UTF-8, and its first character that is not blank. */
struct line {
    char text[MAX_LINE + 5];
    int initial;
};

static bool read_line(struct line *line) {
    static bool after_cr;
    char *end = line->text;
    line->initial = 0;
    input.line++;
    int character = read_character();
    if (after_cr && character == '\n') character = read_character();
    if (character == EOF) return false;
    for (; character != EOF && character != '\n' && character != '\r'; character = read_character()) {
        if (character == 0xfeff) continue; /* a byte-order mark; joined files have several */
        if (character == '\t') character = ' ';
        if (character < ' ' || (character >= 0x7f && character <= 0xa0))
            fail("unexpected invisible character U+%04X: separate the fields with spaces or tabs", character);
        if (!line->initial && character != ' ') line->initial = character;
        end = append_utf8(end, character);
        if (end - line->text > MAX_LINE) fail("the line is longer than the limit of %d bytes", MAX_LINE);
    }
    after_cr = character == '\r';
    *end = '\0';
    return true;
}

static int parse_number(const char *what, const char *text, long least, long most) {
    char *end;
    long number = strtol(text, &end, 10);
    if (*end) fail("the %s '%s' is not a whole number", what, text);
    if (number < least) fail("the %s %s is negative", what, text);
    if (number > most) fail("the %s %s is over the limit of %ld", what, text, most);
    return (int)number;
}

/* ---- Playing the trace ---- */

static void claim(const char *object, int size) {
    if (object < memory || size > memory + MEMORY_SIZE - object) fail("my_malloc went outside the memory");
    if (memchr(taken + (object - memory), true, size)) fail("my_malloc returned memory that is in use");
    memset(taken + (object - memory), true, size);
}

static void allocate_objects(const char *name, struct group **earliest, int count, int size) {
    static bool allocated_before;
    struct group *group = malloc(sizeof *group + count * sizeof *group->objects);
    if (!group) fail("out of memory");
    group->size = size;
    for (group->count = 0; group->count < count; group->count++) {
        char *object = group->objects[group->count] = my_malloc(size);
        if (!object) {
            fprintf(output, "Allocation Error %s\n", name);
            break;
        }
        claim(object, size);
        fprintf(output, "Start of %sChunk %s is: %td\n", allocated_before ? "" : "first ", name, object - memory);
    }
    allocated_before |= group->count > 0;
    if (group->count > 0 && !*earliest) {
        *earliest = group;
    } else {
        free(group);
    }
}

static void free_object(const char *name, struct group *group, int number) {
    if (number < 1 || number > group->count)
        fail("%s has no object %d: its objects are numbered 1 to %d", name, number, group->count);
    char *object = group->objects[number - 1];
    if (!object) fail("object %d of %s has been freed already", number, name);
    my_free(object);
    group->objects[number - 1] = NULL;
    memset(taken + (object - memory), false, group->size);
    fprintf(output, "freed object %s at %td\n", name, object - memory);
}

static void play(struct line *line) {
    char *name = strtok(line->text, " "), *number = strtok(NULL, " "), *action = strtok(NULL, " ");
    char *size = strtok(NULL, " "), *extra = strtok(NULL, " "), initial[4];
    if (!action) fail("expected 'name number M|F size', separated by spaces or tabs");
    if (name[append_utf8(initial, line->initial) - initial]) fail("the name '%s' is not one character", name);
    if (extra) fail("unexpected '%s' after the size", extra);
    int count = parse_number("number", number, 0, MAX_COUNT);
    struct group **group = &groups[line->initial];
    if (strcasecmp(action, "M") == 0) {
        if (!size) fail("M needs a size");
        allocate_objects(name, group, count, parse_number("size", size, 0, INT_MAX));
    } else if (strcasecmp(action, "F") == 0) {
        if (size) parse_number("size", size, LONG_MIN, LONG_MAX);
        if (*group) free_object(name, *group, count);
    } else {
        fail("the action '%s' is neither M nor F", action);
    }
}

static void remove_unfinished_output(void) {
    if (unfinished_output) unlink(unfinished_output);
}

int main(int argc, char **argv) {
    if (argc != 3 || (strcmp(argv[1], "0") != 0 && strcmp(argv[1], "1") != 0)) {
        fprintf(stderr, "usage: buddy_slab_trace <0|1> <input>    (0 is buddy, 1 is slab)\n");
        return 2;
    }
    open_input(argv[2]);

    /* The result gets its name only when it is whole, so a bad trace leaves an earlier result alone. */
    char *result;
    if (asprintf(&result, "output/result-%s-%s", argv[1], basename(argv[2])) < 0 ||
        asprintf(&unfinished_output, "output/.unfinished-%d", getpid()) < 0)
        fail_on_file(argv[2]);
    if (mkdir("output", 0777) != 0 && errno != EEXIST) fail_on_file("output");
    if (!(output = fopen(unfinished_output, "w"))) fail_on_file(result);
    atexit(remove_unfinished_output);

    my_setup(argv[1][0] == '0' ? MALLOC_BUDDY : MALLOC_SLAB, MEMORY_SIZE, memory);
    bool is_empty = true;
    for (struct line line; read_line(&line); is_empty &= !line.initial)
        if (line.initial) play(&line);
    if (is_empty) fprintf(stderr, "%s: warning: the trace is empty\n", input.path);

    if (ferror(output) || fclose(output) != 0 || rename(unfinished_output, result) != 0) fail_on_file(result);
    printf("The result is in %s\n", result);
    free(result);
    return 0;
}
