/* Keeps a list of names. It has a bug: see docs/find-a-corruption.md. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct member {
    struct member *next;
    char name[29];
};

static struct member *roster;

struct member *join(const char *name) {
    struct member *member = malloc(sizeof *member);
    if (!member) exit(1);
    snprintf(member->name, sizeof member->name, "%s", name);
    member->next = roster;
    return roster = member;
}

void leave(struct member *member) {
    struct member **link = &roster;
    while (*link != member) link = &(*link)->next;
    *link = member->next;
    free(member);
}

void log_out(struct member *member) { memset(member, 0xff, sizeof *member); }

int main(void) {
    struct member *ada = join("Ada");
    leave(ada);
    join("Grace");
    log_out(ada);
    for (struct member *member = roster; member; member = member->next) puts(member->name);
}
