!> The steps of the patch tangent, on plain arrays for f2py.
module patches_api
    use, intrinsic :: iso_c_binding, only: c_double, c_float, c_int64_t
    implicit none (type, external)
    private
    public :: expand, factor, gram, lengths, make_blocks, make_groups, multiply, sort_members, &
              solve, sums

contains

    subroutine lengths(tile_length, group_length)
        use pyda_patch_blocks, only: group
        use pyda_tiles, only: tile
        integer, intent(out) :: tile_length, group_length

        tile_length = tile
        group_length = group
    end subroutine lengths

    subroutine sort_members(n, m, w, members, order, x, scales, threads, status)
        use pyda_patch_cells, only: pack_members
        !f2py threadsafe
        !f2py intent(hide) n, m, w
        integer(c_int64_t), intent(in) :: n, m, w
        real(c_double), intent(in) :: members(n, m)
        integer(c_int64_t), intent(in) :: order(n)
        real(c_float), intent(inout) :: x(w, n)
        real(c_double), intent(inout) :: scales(n)
        integer, intent(in) :: threads
        integer, intent(out) :: status

        call pack_members(members, order, threads, x, scales, status)
    end subroutine sort_members

    subroutine sums(w, n, c, r, x, factors, order, starts, totals, vectors, threads, status)
        use pyda_patch_cells, only: sum_cells
        !f2py threadsafe
        !f2py intent(hide) w, n, c, r
        integer(c_int64_t), intent(in) :: w, n, c, r
        real(c_float), intent(in) :: x(w, n)
        real(c_double), intent(in) :: factors(n), vectors(n, r)
        integer(c_int64_t), intent(in) :: order(n), starts(c + 1)
        real(c_double), intent(inout) :: totals(w, c, r)
        integer, intent(in) :: threads
        integer, intent(out) :: status

        call sum_cells(int(w), n, int(c), int(r), x, factors, order, starts, vectors, threads, &
                       totals, status)
    end subroutine sums

    subroutine expand(w, n, c, r, x, factors, order, starts, u, vectors, threads, status)
        use pyda_patch_cells, only: expand_cells
        !f2py threadsafe
        !f2py intent(hide) w, n, c, r
        integer(c_int64_t), intent(in) :: w, n, c, r
        real(c_float), intent(in) :: x(w, n)
        real(c_double), intent(in) :: factors(n), u(w, c, r)
        integer(c_int64_t), intent(in) :: order(n), starts(c + 1)
        real(c_double), intent(inout) :: vectors(n, r)
        integer, intent(in) :: threads
        integer, intent(out) :: status

        call expand_cells(int(w), n, int(c), int(r), x, factors, order, starts, u, threads, &
                          vectors, status)
    end subroutine expand

    subroutine gram(w, n, c, h, t, x, factors, starts, totals, threads, status)
        use pyda_patch_cells, only: gram_panel
        !f2py threadsafe
        !f2py intent(hide) w, n, c, h, t
        integer(c_int64_t), intent(in) :: w, n, c, h, t
        real(c_float), intent(in) :: x(w, n)
        real(c_double), intent(in) :: factors(n)
        integer(c_int64_t), intent(in) :: starts(c + 1)
        real(c_double), intent(inout) :: totals(h, c, t)
        integer, intent(in) :: threads
        integer, intent(out) :: status

        call gram_panel(int(w), n, int(c), int(h), x, factors, starts, threads, totals, status)
    end subroutine gram

    subroutine make_groups(p, q, e, b, g, starts, columns, column_starts, rows, threads, groups, &
                           status)
        use pyda_patch_weights, only: group_rows
        !f2py threadsafe
        !f2py intent(hide) p, q, e, b, g
        integer(c_int64_t), intent(in) :: p, q, e, b, g
        integer(c_int64_t), intent(in) :: starts(p), column_starts(q)
        integer, intent(in) :: columns(e), rows(e), threads
        integer, intent(inout) :: groups(b, g)
        integer, intent(out) :: status

        call group_rows(starts, columns, column_starts, rows, threads, groups, status)
    end subroutine make_groups

    subroutine make_blocks(p, e, b, g, s, q, row_starts, row_columns, row_values, groups, fill, &
                           threads, starts, columns, values)
        use pyda_patch_weights, only: merge_rows
        !f2py threadsafe
        !f2py intent(hide) p, e, b, g, s, q
        integer(c_int64_t), intent(in) :: p, e, b, g, s, q
        integer(c_int64_t), intent(in) :: row_starts(p)
        integer, intent(in) :: row_columns(e), groups(b, g), threads
        real(c_double), intent(in) :: row_values(e)
        logical, intent(in) :: fill
        integer(c_int64_t), intent(inout) :: starts(s)
        integer, intent(inout) :: columns(q)
        real(c_double), intent(inout) :: values(q, b)

        call merge_rows(row_starts, row_columns, row_values, groups, fill, threads, starts, &
                        columns, values)
    end subroutine make_blocks

    subroutine multiply(w, p, q, r, b, g, e, groups, starts, columns, values, x, y, threads)
        use pyda_patch_weights, only: weighted_sums
        !f2py threadsafe
        !f2py intent(hide) w, p, q, r, b, g, e
        integer(c_int64_t), intent(in) :: w, p, q, r, b, g, e
        integer, intent(in) :: groups(b, g), columns(e), threads
        integer(c_int64_t), intent(in) :: starts(g + 1)
        real(c_double), intent(in) :: values(e, b), x(w, p, r)
        real(c_double), intent(inout) :: y(w, q, r)

        call weighted_sums(int(w), int(p), int(q), int(r), int(g), e, groups, starts, columns, &
                           values, x, threads, y)
    end subroutine multiply

    subroutine factor(e, t, k, members, grams, ridge, triangles, scales, threads, status)
        use pyda_patch_fit, only: factorise_nodes
        !f2py threadsafe
        !f2py intent(hide) e, t, k
        integer(c_int64_t), intent(in) :: e, t, k
        integer, intent(in) :: members, threads
        real(c_double), intent(in) :: grams(e), ridge
        real(c_float), intent(inout) :: triangles(t, k)
        real(c_double), intent(inout) :: scales(k)
        integer, intent(out) :: status

        call factorise_nodes(members, grams, ridge, threads, triangles, scales, status)
    end subroutine factor

    subroutine solve(t, k, w, r, triangles, scales, g, threads, status)
        use pyda_patch_fit, only: solve_nodes
        !f2py threadsafe
        !f2py intent(hide) t, k, w, r
        integer(c_int64_t), intent(in) :: t, k, w, r
        real(c_float), intent(in) :: triangles(t, k)
        real(c_double), intent(in) :: scales(k)
        real(c_double), intent(inout) :: g(w, k, r)
        integer, intent(in) :: threads
        integer, intent(out) :: status

        call solve_nodes(int(w), int(k), int(r), triangles, scales, threads, g, status)
    end subroutine solve

end module patches_api
