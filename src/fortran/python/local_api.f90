!> The localized kernels, on plain arrays for f2py. A run of sites takes slices of `indptr` and
!> `starts`, each of length s, and the whole of the arrays that these point into.
module local_api
    use, intrinsic :: iso_c_binding, only: c_double, c_int64_t
    use pyda_base, only: wp
    implicit none (type, external)
    private
    public :: blend_nodes, check_states, check_weights, copy, group, letkf, node_changes, &
              node_moves, padded_length, schur_products, schur_update, whiten

contains

    subroutine padded_length(length, width)
        use pyda_tiles, only: padded
        integer, intent(in) :: length
        integer, intent(out) :: width

        width = padded(length)
    end subroutine padded_length

    subroutine check_states(n, k, times, states, limit, threads, valid)
        use pyda_blocks, only: admissible
        !f2py threadsafe
        !f2py intent(hide) n, k, times
        integer(c_int64_t), intent(in) :: n, k, times
        real(wp), intent(in) :: states(n, k, times), limit
        integer, intent(in) :: threads
        logical, intent(out) :: valid

        integer(c_int64_t) :: time

        valid = .true.
        do time = 1, times
            if (valid) valid = admissible(states(:, :, time), limit, threads)
        end do
    end subroutine check_states

    subroutine check_weights(s, p, indptr, indices, weights, m, valid)
        use pyda_sites, only: valid_weights
        !f2py threadsafe
        !f2py intent(hide) s, p
        integer(c_int64_t), intent(in) :: s, p, indptr(s), indices(p), m
        real(c_double), intent(in) :: weights(p)
        logical, intent(out) :: valid

        valid = valid_weights(indptr, indices, weights, m)
    end subroutine check_weights

    subroutine group(n, sites, s, starts, entries, valid)
        use pyda_sites, only: group_entries
        !f2py threadsafe
        !f2py intent(hide) n
        integer(c_int64_t), intent(in) :: n, sites(n), s
        integer(c_int64_t), intent(out) :: starts(s), entries(n)
        logical, intent(out) :: valid

        call group_entries(sites, starts, entries, valid)
    end subroutine group

    subroutine whiten(m, k, width, predicted, values, variances, threads, whitened, innovation, &
                      norm, status)
        use pyda_letkf, only: whiten_observations
        !f2py threadsafe
        !f2py intent(hide) m, k, width
        integer(c_int64_t), intent(in) :: m, k, width
        real(wp), intent(in) :: predicted(m, k)
        real(c_double), intent(in) :: values(m), variances(m)
        integer, intent(in) :: threads
        real(c_double), intent(inout) :: whitened(width, m)  ! f2py would fill it with zeros first
        real(c_double), intent(out) :: innovation(m), norm
        integer, intent(out) :: status

        call whiten_observations(predicted, values, variances, threads, whitened, innovation, &
                                 norm, status)
    end subroutine whiten

    subroutine letkf(width, m, s, p, n, k, times, whitened, innovation, indptr, indices, weights, &
                     starts, entries, threads, states, status)
        use pyda_letkf, only: analyse_sites
        !f2py threadsafe
        !f2py intent(hide) width, m, s, p, n, k, times
        integer(c_int64_t), intent(in) :: width, m, s, p, n, k, times
        real(c_double), intent(in) :: whitened(width, m), innovation(m), weights(p)
        integer(c_int64_t), intent(in) :: indptr(s), indices(p), starts(s), entries(n)
        integer, intent(in) :: threads
        real(wp), intent(inout) :: states(n, k, times)
        integer, intent(out) :: status

        call analyse_sites(whitened, innovation, indptr, indices, weights, starts, entries, &
                           threads, states, status)
    end subroutine letkf

    subroutine node_changes(width, m, s, p, q, nodes, whitened, innovation, indptr, indices, &
                            weights, starts, observations, members, threads, changes, status)
        use pyda_local_transform, only: solve_nodes
        !f2py threadsafe
        !f2py intent(hide) width, m, s, p, q, nodes
        integer(c_int64_t), intent(in) :: width, m, s, p, q, nodes
        real(c_double), intent(in) :: whitened(width, m), innovation(m), weights(p)
        integer(c_int64_t), intent(in) :: indptr(s), indices(p), starts(q), observations(m)
        integer, intent(in) :: members, threads
        real(c_double), intent(inout) :: changes(width, width, nodes)
        integer, intent(out) :: status

        call solve_nodes(whitened, innovation, indptr, indices, weights, starts, observations, &
                         members, threads, changes, status)
    end subroutine node_changes

    subroutine blend_nodes(width, nodes, c, p, s, n, k, times, changes, chosen, corners, shares, &
                           starts, entries, threads, states, status)
        use pyda_blending, only: blend_sites
        !f2py threadsafe
        !f2py intent(hide) width, nodes, c, p, s, n, k, times
        integer(c_int64_t), intent(in) :: width, nodes, c, p, s, n, k, times
        real(c_double), intent(in) :: changes(width, width, nodes), shares(c, p)
        integer(c_int64_t), intent(in) :: chosen(p), starts(s), entries(n)
        integer, intent(in) :: corners(c, p), threads
        real(wp), intent(inout) :: states(n, k, times)
        integer, intent(out) :: status

        call blend_sites(changes, chosen, corners, shares, starts, entries, threads, states, status)
    end subroutine blend_nodes

    subroutine node_moves(k, nodes, s, p, n, times, weights, shared, indptr, indices, factors, &
                          sites, add, threads, states, moves, status)
        use pyda_blending, only: blend_moves
        !f2py threadsafe
        !f2py intent(hide) k, nodes, s, p, n, times
        integer(c_int64_t), intent(in) :: k, nodes, s, p, n, times
        real(c_double), intent(in) :: weights(k, nodes), shared(k), factors(p)
        integer(c_int64_t), intent(in) :: indptr(s), sites(n)
        integer, intent(in) :: indices(p), threads
        logical, intent(in) :: add
        real(wp), intent(inout) :: states(n, k, times)
        real(c_double), intent(inout) :: moves(n, times)
        integer, intent(out) :: status

        call blend_moves(weights, shared, indptr, indices, factors, sites, add, threads, states, &
                         moves, status)
    end subroutine node_moves

    subroutine copy(m, k, n, source, factor, skip, threads, whole)
        use pyda_sites, only: copy_members
        !f2py threadsafe
        !f2py intent(hide) m, k, n
        integer(c_int64_t), intent(in) :: m, k, n, skip
        real(wp), intent(in) :: source(m, k), factor
        integer, intent(in) :: threads
        real(wp), intent(inout) :: whole(n, k)

        call copy_members(source, factor, skip, threads, whole)
    end subroutine copy

    subroutine schur_update(width, m, s, p, n, k, times, anomalies, coefficients, indptr, indices, &
                            weights, starts, entries, threads, states, status)
        use pyda_schur, only: tapered_update
        !f2py threadsafe
        !f2py intent(hide) width, m, s, p, n, k, times
        integer(c_int64_t), intent(in) :: width, m, s, p, n, k, times
        real(c_double), intent(in) :: anomalies(width, m), coefficients(width, m), weights(p)
        integer(c_int64_t), intent(in) :: indptr(s), indices(p), starts(s), entries(n)
        integer, intent(in) :: threads
        real(wp), intent(inout) :: states(n, k, times)
        integer, intent(out) :: status

        call tapered_update(anomalies, coefficients, indptr, indices, weights, starts, entries, &
                            threads, states, status)
    end subroutine schur_update

    subroutine schur_products(width, m, s, p, anomalies, indptr, indices, weights, threads, &
                              products)
        use pyda_schur, only: tapered_products
        !f2py threadsafe
        !f2py intent(hide) width, m, s, p
        integer(c_int64_t), intent(in) :: width, m, s, p
        real(c_double), intent(in) :: anomalies(width, m), weights(p)
        integer(c_int64_t), intent(in) :: indptr(s), indices(p)
        integer, intent(in) :: threads
        real(c_double), intent(out) :: products(p)

        call tapered_products(anomalies, indptr, indices, weights, threads, products)
    end subroutine schur_products

end module local_api
