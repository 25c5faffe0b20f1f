/* A GRA controller that speaks version 1 of docs/protocol.md.
 *
 *     cc -std=c11 -O2 -ffp-contract=off gra_controller.c -o gra_controller -lzmq -lm
 *     ./gra_controller [ENDPOINT]
 *
 * It prints the endpoint that it bound. It has no CURVE, so keep it on loopback.
 */
#define _POSIX_C_SOURCE 200809L
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <zmq.h>

enum { VERSION = 1, ENVELOPE_BYTES = 40, BLOCK_VALUES = 8190, MAX_PLANTS = 64 };
enum Kind { HELLO = 1, BIDS, EVENT, READY, CURTAILMENT, REFUSAL };
enum Channel { TEXT, CAPACITY, P_KW, Q_KVAR, UTILITY, CRITICAL, RESULT = 17, SERVED, REASON };
enum Reason { MALFORMED = 1, OTHER_VERSION, UNKNOWN_BIDS, BAD_VALUE };

typedef struct { uint8_t *data; size_t size; } Bytes;
typedef struct { double *values; size_t count; bool sent; } Column;
typedef struct { enum Reason reason; const char *text; } Refusal; /* no text: nothing is wrong */
typedef struct { uint64_t kind, sequence, bids_id; double time_s; Column columns[CRITICAL + 1]; } Request;
typedef struct { double p_kw, q_kvar, utility, ratio; bool critical; size_t row; } Bid;
typedef struct { double p_kw, q_kvar, utility; } Total;
typedef struct { uint8_t identity[255]; size_t identity_size; uint64_t heard_ns, bids_id; Bid *bids; size_t count; } Plant;

static const Refusal FINE = {0, NULL};

static void *resize(void *memory, size_t size) {
    memory = realloc(memory, size + 1); /* never of size 0, so that NULL has one meaning */
    if (!memory) {
        fputs("out of memory\n", stderr);
        exit(1);
    }
    return memory;
}

static uint64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000u + (uint64_t)now.tv_nsec;
}

/* ---- Reading ---- */

static uint64_t get(const uint8_t *at, int width) {
    uint64_t number = 0;
    while (width--) number = number << 8 | *at++;
    return number;
}

static double get_double(const uint8_t *at) {
    uint64_t bits = get(at, 8);
    double value;
    memcpy(&value, &bits, 8);
    return value;
}

static Refusal read_request(const uint8_t *frame, size_t size, Request *request) {
    if (size < ENVELOPE_BYTES || memcmp(frame, "HRIG", 4)) return (Refusal){MALFORMED, "no HRIG envelope"};
    request->kind = get(frame + 6, 2);
    request->sequence = get(frame + 8, 8);
    request->bids_id = get(frame + 16, 8);
    if (get(frame + 4, 2) != VERSION) {
        static char text[80];
        snprintf(text, sizeof text, "the request is of version %d, and this controller speaks %d",
                 (int)get(frame + 4, 2), VERSION);
        return (Refusal){OTHER_VERSION, text};
    }
    if (request->kind < HELLO || request->kind > EVENT) return (Refusal){MALFORMED, "not a request's kind"};

    for (size_t at = ENVELOPE_BYTES; at < size;) {
        size_t length = size - at < 4 ? 0 : get(frame + at, 4);
        if (length < 4 || length > size - at - 4) return (Refusal){MALFORMED, "a block is cut short"};
        const uint8_t *block = frame + at + 4;
        at += 4 + length;
        uint64_t channel = get(block, 4);
        if (channel == TEXT) continue;
        if (length < 12 || (length - 12) % 8 || (length - 12) / 8 > BLOCK_VALUES)
            return (Refusal){MALFORMED, "a block is not a time and 0 to 8,190 values"};
        if (channel > CRITICAL) continue;

        Column *column = &request->columns[channel];
        if (channel == CAPACITY && !column->sent) request->time_s = get_double(block + 4);
        column->sent = true;
        column->values = resize(column->values, column->count * 8 + length - 12);
        for (size_t offset = 12; offset < length; offset += 8)
            column->values[column->count++] = get_double(block + offset);
    }
    return FINE;
}

static bool has_bids(const Request *request) {
    const Column *columns = request->columns;
    return request->kind == BIDS || columns[P_KW].sent || columns[Q_KVAR].sent || columns[UTILITY].sent;
}

static Refusal check_bids(const Column *columns) {
    for (int channel = P_KW; channel <= CRITICAL; channel++) {
        const Column *column = &columns[channel];
        if (!column->sent && channel == CRITICAL) continue;
        if (!column->sent) return (Refusal){MALFORMED, "bids need channels 2, 3 and 4"};
        if (column->count != columns[P_KW].count) return (Refusal){BAD_VALUE, "columns of unequal length"};
        for (size_t row = 0; row < column->count; row++) {
            if (!isfinite(column->values[row])) return (Refusal){BAD_VALUE, "a bid is not finite"};
            if (channel == UTILITY && column->values[row] < 0) return (Refusal){BAD_VALUE, "a negative utility"};
            if (channel == CRITICAL && column->values[row] != 0 && column->values[row] != 1)
                return (Refusal){BAD_VALUE, "critical is neither 0 nor 1"};
        }
    }
    return FINE;
}

static Refusal check_capacity(const Column *column) {
    if (!column->count) return (Refusal){MALFORMED, "an Event needs a capacity in channel 1"};
    for (size_t index = 0; index < column->count && index < 2; index++)
        if (!isfinite(column->values[index]) || column->values[index] < 0)
            return (Refusal){BAD_VALUE, "the capacity and the reserve must be finite, and 0 or more"};
    return FINE;
}

/* ---- Writing ---- */

static void put(Bytes *out, uint64_t number, int width) {
    while (width--) out->data[out->size++] = (uint8_t)(number >> 8 * width);
}

static void put_double(Bytes *out, double value) {
    uint64_t bits;
    memcpy(&bits, &value, 8);
    put(out, bits, 8);
}

static Bytes envelope(enum Kind kind, uint64_t sequence, uint64_t received_ns) {
    Bytes out = {resize(NULL, ENVELOPE_BYTES), 0};
    put(&out, get((const uint8_t *)"HRIG", 4), 4);
    put(&out, VERSION, 2);
    put(&out, kind, 2);
    put(&out, sequence, 8);
    put(&out, 0, 8);
    put(&out, received_ns, 8);
    put(&out, now_ns(), 8);
    return out;
}

static void put_column(Bytes *out, enum Channel channel, double time_s, const double *values, size_t count) {
    do {
        size_t part = count < BLOCK_VALUES ? count : BLOCK_VALUES;
        out->data = resize(out->data, out->size + 16 + 8 * part);
        put(out, 12 + 8 * part, 4);
        put(out, channel, 4);
        put_double(out, time_s);
        for (count -= part; part; part--) put_double(out, *values++);
    } while (count);
}

static void put_text(Bytes *out, const char *text) {
    out->data = resize(out->data, out->size + 8 + strlen(text));
    put(out, 4 + strlen(text), 4);
    put(out, TEXT, 4);
    while (*text) put(out, (uint8_t)*text++, 1);
}

/* ---- GRA ---- */

static int by_priority(const void *left, const void *right) {
    const Bid *a = left, *b = right;
    if (a->critical != b->critical) return a->critical ? -1 : 1;
    if (a->ratio != b->ratio) return a->ratio > b->ratio ? -1 : 1;
    return a->row < b->row ? -1 : 1;
}

/* Sorting as the bids arrive leaves one pass for each event. */
static void keep_bids(Plant *plant, const Request *request) {
    const Column *columns = request->columns;
    plant->bids_id = request->bids_id;
    plant->count = columns[P_KW].count;
    plant->bids = resize(plant->bids, plant->count * sizeof(Bid));
    for (size_t row = 0; row < plant->count; row++) {
        double p = columns[P_KW].values[row], q = columns[Q_KVAR].values[row], u = columns[UTILITY].values[row];
        double kva = sqrt(p * p + q * q);
        bool critical = columns[CRITICAL].sent && columns[CRITICAL].values[row] != 0;
        plant->bids[row] = (Bid){p, q, u, kva > 0 ? u / kva : INFINITY, critical, row};
    }
    qsort(plant->bids, plant->count, sizeof(Bid), by_priority);
}

static bool fits(double p_kw, double q_kvar, double limit_kva) {
    return sqrt(p_kw * p_kw + q_kvar * q_kvar) <= limit_kva;
}

static void add(Total *total, const Bid *bid, double *served) {
    total->p_kw += bid->p_kw;
    total->q_kvar += bid->q_kvar;
    total->utility += bid->utility;
    served[bid->row] = 1;
}

static bool fits_on(Total total, const Bid *bid, double limit_kva) {
    return fits(total.p_kw + bid->p_kw, total.q_kvar + bid->q_kvar, limit_kva);
}

/* GRA on the bids from `first` to `end`, on top of the load `base`. The utility is that of these bids. */
static Total gra(const Bid *first, const Bid *end, Total base, double limit_kva, double *served) {
    base.utility = 0;
    Total total = base;
    const Bid *best = NULL;
    for (const Bid *bid = first; bid < end; bid++) {
        served[bid->row] = 0;
        if (!fits(bid->p_kw, bid->q_kvar, limit_kva)) continue;
        if (fits_on(total, bid, limit_kva)) add(&total, bid, served);
        if (fits_on(base, bid, limit_kva) &&
            (!best || bid->utility > best->utility || (bid->utility == best->utility && bid->row < best->row)))
            best = bid;
    }
    if (!best || best->utility <= total.utility) return total;
    for (const Bid *bid = first; bid < end; bid++) served[bid->row] = 0;
    add(&base, best, served);
    return base;
}

/* Critical loads first. Returns the utility served. */
static double decide(const Plant *plant, double limit_kva, double *served) {
    const Bid *first = plant->bids, *others = first, *end = first + plant->count;
    Total critical = {0};
    while (others < end && others->critical) add(&critical, others++, served);
    if (!fits(critical.p_kw, critical.q_kvar, limit_kva)) {
        critical = gra(first, others, (Total){0}, limit_kva, served);
        const Total chosen = critical;
        for (const Bid *bid = first; bid < others; bid++)
            if (!served[bid->row] && fits_on(chosen, bid, limit_kva) && fits_on(critical, bid, limit_kva))
                add(&critical, bid, served);
    }
    return critical.utility + gra(others, end, critical, limit_kva, served).utility;
}

/* ---- Answering ---- */

/* A newcomer takes the place of the plant heard from longest ago, which resends its bids if it returns. */
static Plant *find_plant(const void *identity, size_t size) {
    static Plant plants[MAX_PLANTS];
    Plant *oldest = plants;
    for (Plant *plant = plants; plant < plants + MAX_PLANTS; plant++) {
        if (plant->identity_size == size && !memcmp(plant->identity, identity, size)) return plant;
        if (plant->heard_ns < oldest->heard_ns) oldest = plant;
    }
    free(oldest->bids);
    *oldest = (Plant){.identity_size = size};
    memcpy(oldest->identity, identity, size);
    return oldest;
}

static Bytes answer(Plant *plant, const uint8_t *frame, size_t size) {
    uint64_t received_ns = plant->heard_ns = now_ns();
    Request request = {0};
    const Column *capacity = &request.columns[CAPACITY];

    Refusal refusal = read_request(frame, size, &request);
    if (!refusal.text && request.kind == EVENT) refusal = check_capacity(capacity);
    if (!refusal.text && request.kind != HELLO) {
        if (has_bids(&request)) {
            refusal = check_bids(request.columns);
            if (!refusal.text) keep_bids(plant, &request);
        } else if (!plant->bids || plant->bids_id != request.bids_id) {
            refusal = (Refusal){UNKNOWN_BIDS, "no bids with that id"};
        }
    }

    Bytes out;
    if (refusal.text) {
        out = envelope(REFUSAL, request.sequence, received_ns);
        put_column(&out, REASON, 0, (double[]){refusal.reason}, 1);
        put_text(&out, refusal.text);
    } else if (request.kind == EVENT) {
        double reserve_kva = capacity->count > 1 ? capacity->values[1] : 0;
        double *served = resize(NULL, plant->count * sizeof(double));
        double utility = decide(plant, fmax(0, capacity->values[0] - reserve_kva), served);
        out = envelope(CURTAILMENT, request.sequence, received_ns);
        put_column(&out, RESULT, request.time_s, (double[]){utility, 0 /* a heuristic's answer */}, 2);
        put_column(&out, SERVED, request.time_s, served, plant->count);
        free(served);
    } else {
        out = envelope(READY, request.sequence, received_ns);
        put_text(&out, "gra in C");
    }
    for (int channel = TEXT; channel <= CRITICAL; channel++) free(request.columns[channel].values);
    return out;
}

int main(int argc, char **argv) {
    const char *wanted = argc > 1 ? argv[1] : "tcp://127.0.0.1:*";
    void *router = zmq_socket(zmq_ctx_new(), ZMQ_ROUTER);
    int64_t max_bytes = 256 << 20;
    char endpoint[256];
    size_t size = sizeof endpoint;
    if (zmq_setsockopt(router, ZMQ_MAXMSGSIZE, &max_bytes, sizeof max_bytes) || zmq_bind(router, wanted) ||
        zmq_getsockopt(router, ZMQ_LAST_ENDPOINT, endpoint, &size)) {
        fprintf(stderr, "%s: %s\n", wanted, zmq_strerror(zmq_errno()));
        return 2;
    }
    puts(endpoint);
    fflush(stdout);

    zmq_msg_t identity, frame;
    zmq_msg_init(&identity);
    zmq_msg_init(&frame);
    while (zmq_msg_recv(&identity, router, 0) >= 0) {
        do zmq_msg_recv(&frame, router, 0);
        while (zmq_msg_more(&frame)); /* frames left unread would pass for the next identity */
        Plant *plant = find_plant(zmq_msg_data(&identity), zmq_msg_size(&identity));
        Bytes reply = answer(plant, zmq_msg_data(&frame), zmq_msg_size(&frame));
        zmq_msg_send(&identity, router, ZMQ_SNDMORE);
        zmq_send(router, reply.data, reply.size, 0);
        free(reply.data);
    }
    fprintf(stderr, "%s: %s\n", endpoint, zmq_strerror(zmq_errno()));
    return 3;
}
