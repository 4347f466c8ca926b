!> The ETKF's analysis of the entries at one site.
!>
!> Let S and d be the rows of `whiten_block` for the observations in reach, each times the root of
!> its weight. An entry with anomalies x moves by
!>
!>     (I + S^T S)^(-1/2) x - x  +  d^T S (I + S^T S)^(-1) x.
!>
!> For a few entries a series gives that without forming either matrix. It works on S S^T where
!> that is the smaller. Many entries, and ill-conditioned sites, get the global filter's transform.
module pyda_local_analysis
    use pyda_analysis, only: analysis_matrix
    use pyda_base, only: dp, long, out_of_memory, success
    use pyda_lapack, only: dgemm
    use pyda_legendre, only: expand, largest_bound, series_t, sum_series
    use pyda_sites, only: entry_anomalies
    use pyda_tiles, only: add_gram, add_product, dot, mirror, padded
    implicit none (type, external)
    private
    public :: allocate_local, analyse_site

    ! Observations, or entries, gathered at a time. With 40 members they fill 20 kB of cache.
    integer, parameter :: batch = 64

    !> One site's problem, and one thread's scratch.
    type, public :: local_t
        logical :: in_observation_space
        integer :: order  !! of the Gram matrix, padded
        real(dp), allocatable :: gram(:), s(:)
        real(dp), allocatable :: pull(:)  !! d in observation space, else S^T d
        real(dp), allocatable :: vectors(:, :)
        type(series_t) :: series
    end type local_t

contains

    subroutine allocate_local(members, local, status)
        integer, intent(in) :: members
        type(local_t), intent(out) :: local
        integer, intent(out) :: status

        integer(long) :: n

        n = padded(members)
        allocate (local%gram(n * n), local%s(n * max(n, int(batch, long))), local%pull(n), &
                  local%vectors(n, 8), stat=status)
        if (status /= 0) status = out_of_memory
    end subroutine allocate_local

    !> Update the given entries of `states`, at all times, in place.
    subroutine analyse_site(whitened, innovation, indices, weights, entries, local, states, status)
        real(dp), contiguous, intent(in) :: whitened(:, :)  !! (padded members, m)
        real(dp), contiguous, intent(in) :: innovation(:), weights(:)
        integer(long), contiguous, intent(in) :: indices(:), entries(:)
        type(local_t), intent(inout) :: local
        real(dp), contiguous, intent(inout) :: states(:, :, :)  !! (n, members, times)
        integer, intent(out) :: status

        real(dp) :: bound
        integer(long) :: seen, rows, time, i
        integer :: n

        status = success
        rows = 0
        do time = 1, size(states, 3, long)
            do i = 1, size(entries, kind=long)
                ! Only NaN differs from itself.
                if (states(entries(i) + 1, 1, time) == states(entries(i) + 1, 1, time)) then
                    rows = rows + 1
                end if
            end do
        end do
        seen = count(weights > 0, kind=long)
        if (rows == 0 .or. seen == 0) return

        n = size(whitened, 1)
        local%in_observation_space = seen <= n - padded(1)
        if (local%in_observation_space) then
            local%order = padded(int(seen))
            call observation_gram(whitened, innovation, indices, weights, local%order, local%s, &
                                  local%gram, local%pull)
        else
            local%order = n
            call ensemble_gram(whitened, innovation, indices, weights, n, local%s, local%gram, &
                               local%pull)
        end if
        call mirror(local%order, local%gram)

        ! The Frobenius norm bounds the eigenvalues, and closely, since tapering makes them decay.
        bound = sqrt(dot(local%order**2, local%gram, local%gram))
        if (bound <= largest_bound) then
            call expand(bound, local%series)
            if (series_is_cheaper(rows, local%series%terms, local%order, n)) then
                do time = 1, size(states, 3, long)
                    do i = 1, size(entries, kind=long)
                        call update_entry(local, states(entries(i) + 1, :, time))
                    end do
                end do
                return
            end if
        end if
        call transform_entries(whitened, innovation, indices, weights, entries, states, status)
    end subroutine analyse_site

    !> Forming the transform takes as long as some 25 products with the Gram matrix for each of
    !> its rows, and 100 to set up. Applying it costs one product with a matrix of the members.
    pure logical function series_is_cheaper(rows, terms, order, members)
        integer(long), intent(in) :: rows
        integer, intent(in) :: terms, order, members

        series_is_cheaper = real(rows, dp) * (terms - (real(members, dp) / order)**2) &
                            <= 100 + 25.0_dp * members * members / order
    end function series_is_cheaper

    !> The upper triangle of S^T S, and S^T d.
    pure subroutine ensemble_gram(whitened, innovation, indices, weights, n, columns, gram, pull)
        real(dp), contiguous, intent(in) :: whitened(:, :), innovation(:), weights(:)
        integer(long), contiguous, intent(in) :: indices(:)
        integer, intent(in) :: n
        real(dp), intent(out) :: columns(n, batch), gram(n, n), pull(n)

        real(dp) :: root, d
        integer(long) :: pair, j
        integer :: filled, i

        gram = 0
        pull = 0
        filled = 0
        do pair = 1, size(indices, kind=long)
            if (weights(pair) == 0) cycle
            if (filled == batch) then
                call add_gram(n, filled, columns, gram)
                filled = 0
            end if
            filled = filled + 1
            j = indices(pair) + 1
            root = sqrt(weights(pair))
            d = weights(pair) * innovation(j)
            !$omp simd
            do i = 1, n
                columns(i, filled) = root * whitened(i, j)
                pull(i) = pull(i) + d * whitened(i, j)
            end do
        end do
        call add_gram(n, filled, columns, gram)
    end subroutine ensemble_gram

    !> S and d, padded to `order` rows, and the upper triangle of S S^T.
    pure subroutine observation_gram(whitened, innovation, indices, weights, order, s, gram, d)
        real(dp), contiguous, intent(in) :: whitened(:, :), innovation(:), weights(:)
        integer(long), contiguous, intent(in) :: indices(:)
        integer, intent(in) :: order
        real(dp), intent(out) :: s(order, size(whitened, 1)), gram(order, order), d(order)

        s = 0
        d = 0
        gram = 0
        call gather_rows(whitened, innovation, indices, weights, s, d)
        call add_gram(order, size(s, 2), s, gram)
    end subroutine observation_gram

    !> Fill the leading rows of S and d, one for each positive weight.
    pure subroutine gather_rows(whitened, innovation, indices, weights, s, d)
        real(dp), contiguous, intent(in) :: whitened(:, :), innovation(:), weights(:)
        integer(long), contiguous, intent(in) :: indices(:)
        real(dp), contiguous, intent(inout) :: s(:, :), d(:)

        integer(long) :: pair, row

        row = 0
        do pair = 1, size(indices, kind=long)
            if (weights(pair) == 0) cycle
            row = row + 1
            s(row, :) = sqrt(weights(pair)) * whitened(:size(s, 2), indices(pair) + 1)
            d(row) = sqrt(weights(pair)) * innovation(indices(pair) + 1)
        end do
    end subroutine gather_rows

    !> Update one entry's members by the series.
    pure subroutine update_entry(local, members)
        type(local_t), intent(inout) :: local
        real(dp), intent(inout) :: members(:)

        real(dp) :: shift
        integer :: k, n, order, i

        if (members(1) /= members(1)) return
        k = size(members)
        n = size(local%vectors, 1)
        order = local%order
        associate (x => local%vectors(:, 1), forcing => local%vectors(:, 2), &
                   root => local%vectors(:, 3), inverse => local%vectors(:, 4), &
                   zeros => local%vectors(:, 5), work => local%vectors(:, 6:))
            zeros = 0
            x(k + 1:) = 0
            call entry_anomalies(members, x)
            if (local%in_observation_space) then
                call add_product(order, n, local%s, x, zeros, forcing)
                call sum_series(local%series, order, local%gram, forcing, root, inverse, work)
                ! S (I + S^T S)^(-1) x = (I + S S^T)^(-1) S x, which is minus `inverse`.
                shift = -dot(order, local%pull, inverse)
                do i = 1, k
                    x(i) = dot(order, local%s((i - 1) * order + 1:), root)
                end do
                members = members + (x(:k) + shift)
            else
                call add_product(n, n, local%gram, x, zeros, forcing)
                call sum_series(local%series, n, local%gram, forcing, root, inverse, work)
                x = x + inverse
                shift = dot(n, local%pull, x)
                members = members + (root(:k) + shift)
            end if
        end associate
    end subroutine update_entry

    !> Update the entries by the site's whole transform, however ill-conditioned it is.
    subroutine transform_entries(whitened, innovation, indices, weights, entries, states, status)
        real(dp), contiguous, intent(in) :: whitened(:, :), innovation(:), weights(:)
        integer(long), contiguous, intent(in) :: indices(:), entries(:)
        real(dp), contiguous, intent(inout) :: states(:, :, :)
        integer, intent(out) :: status

        real(dp), allocatable :: s(:, :), d(:), variances(:), matrix(:, :), old(:, :), new(:, :)
        integer(long) :: seen, total, skip, entry(batch), time(batch)
        integer :: k, rows, i

        k = size(states, 2)
        seen = count(weights > 0, kind=long)
        allocate (s(seen, k), d(seen), variances(seen), matrix(k, k), old(k, batch), &
                  new(k, batch), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        call gather_rows(whitened, innovation, indices, weights, s, d)
        variances = 1 / (k - 1.0_dp)  ! with which whitening S and d again leaves them as they are
        call analysis_matrix(s, d, variances, 1, matrix, status)
        if (status /= success) return
        do i = 1, k
            matrix(i, i) = matrix(i, i) - 1
        end do

        total = size(entries, kind=long) * size(states, 3, long)
        do skip = 0, total - 1, batch
            rows = int(min(total - skip, int(batch, long)))
            do i = 1, rows
                entry(i) = entries(mod(skip + i - 1, size(entries, kind=long)) + 1) + 1
                time(i) = (skip + i - 1) / size(entries, kind=long) + 1
                call entry_anomalies(states(entry(i), :, time(i)), old(:, i))
            end do
            call dgemm("T", "N", k, rows, k, 1.0_dp, matrix, k, old, k, 0.0_dp, new, k)
            do i = 1, rows
                states(entry(i), :, time(i)) = states(entry(i), :, time(i)) + new(:, i)
            end do
        end do
    end subroutine transform_entries

end module pyda_local_analysis
