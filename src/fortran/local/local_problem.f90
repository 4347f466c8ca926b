!> The observations in reach of one site, reduced to a Gram matrix.
!>
!> S and d are their rows from `whiten_block`, each times the root of its weight.
module pyda_local_problem
    use, intrinsic :: iso_c_binding, only: c_loc
    use pyda_base, only: cache_line, dp, long, to_alignment
    use pyda_tiles, only: add_gram, dot, mirror, padded, tile
    implicit none (type, external)
    private
    public :: gather_rows, lay_out, pose, pose_from_sums, scratch_size

    ! Observations gathered at a time. With 40 members they fill 20 kB of cache.
    integer, parameter :: batch = 64
    integer, parameter :: vectors = 8

    !> One site's problem, in one thread's scratch.
    type, public :: local_t
        logical :: in_observation_space
        integer :: order  !! of the Gram matrix, padded
        real(dp) :: bound  !! on its eigenvalues
        real(dp), contiguous, pointer :: gram(:) => null()  !! S S^T or S^T S
        real(dp), contiguous, pointer :: pull(:) => null()  !! d or S^T d
        real(dp), contiguous, pointer :: s(:) => null()  !! S, in observation space only
        real(dp), contiguous, pointer :: vectors(:, :) => null()  !! for the solver
    end type local_t

contains

    !> How much scratch `lay_out` needs for n padded members.
    pure integer(long) function scratch_size(n)
        integer, intent(in) :: n

        scratch_size = int(n, long) * (n + 1 + vectors + max(n, batch)) + cache_line
    end function scratch_size

    !> Divide the scratch, starting on a cache line.
    subroutine lay_out(n, scratch, local)
        integer, intent(in) :: n
        real(dp), contiguous, target, intent(inout) :: scratch(:)
        type(local_t), intent(out) :: local

        real(dp), contiguous, pointer :: rest(:)

        rest => scratch(1 + to_alignment(c_loc(scratch), storage_size(scratch)):)
        local%pull => rest(:n)
        local%vectors(1:n, 1:vectors) => rest(n + 1:)
        rest => rest(n * (1 + vectors) + 1:)
        local%gram => rest(:int(n, long)**2)
        local%s => rest(int(n, long)**2 + 1:)
    end subroutine lay_out

    !> Form the smaller of the two Gram matrices. At least one weight is positive.
    subroutine pose(whitened, innovation, indices, weights, local)
        real(dp), contiguous, intent(in) :: whitened(:, :), innovation(:), weights(:)
        integer(long), contiguous, intent(in) :: indices(:)
        type(local_t), intent(inout) :: local

        integer(long) :: seen, pair

        ! Counting on beyond the members would not change the choice.
        seen = 0
        do pair = 1, size(weights, kind=long)
            if (weights(pair) > 0) seen = seen + 1
            if (seen > size(whitened, 1)) exit
        end do
        local%in_observation_space = seen <= size(whitened, 1) - padded(1)
        if (local%in_observation_space) then
            local%order = padded(int(seen))
            call observation_gram(whitened, innovation, indices, weights, local%order, local%s, &
                                  local%gram, local%pull)
        else
            local%order = size(whitened, 1)
            call ensemble_gram(whitened, innovation, indices, weights, local%order, local%s, &
                               local%gram, local%pull)
        end if
        call complete(local)
    end subroutine pose

    !> Do as `pose`, given the sums of `sum_places`.
    subroutine pose_from_sums(n, tiles, pull, local)
        integer, intent(in) :: n
        real(dp), intent(in) :: tiles(tile, tile, n / tile * (n / tile + 1) / 2), pull(n)
        type(local_t), intent(inout) :: local

        real(dp), contiguous, pointer :: gram(:, :)
        integer :: i, j, k

        local%in_observation_space = .false.
        local%order = n
        gram(1:n, 1:n) => local%gram
        k = 0
        do j = 0, n - 1, tile
            do i = 0, j, tile
                k = k + 1
                gram(i + 1:i + tile, j + 1:j + tile) = tiles(:, :, k)
            end do
        end do
        local%pull = pull
        call complete(local)
    end subroutine pose_from_sums

    subroutine complete(local)
        type(local_t), intent(inout) :: local

        call mirror(local%order, local%gram)
        ! The Frobenius norm is a close bound, since tapering makes the eigenvalues decay.
        local%bound = sqrt(dot(local%order**2, local%gram, local%gram))
    end subroutine complete

    !> The upper triangle of S^T S, and S^T d.
    pure subroutine ensemble_gram(whitened, innovation, indices, weights, n, columns, gram, pull)
        real(dp), contiguous, intent(in) :: whitened(:, :), innovation(:), weights(:)
        integer(long), contiguous, intent(in) :: indices(:)
        integer, intent(in) :: n
        real(dp), intent(out) :: columns(n, batch), gram(n, n), pull(n)

        real(dp) :: root, d
        integer(long) :: pair, j
        integer :: filled, skip, i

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
            do skip = 0, n - 1, tile
                !$omp simd
                do i = 1, tile
                    columns(skip + i, filled) = root * whitened(skip + i, j)
                    pull(skip + i) = pull(skip + i) + d * whitened(skip + i, j)
                end do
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

end module pyda_local_problem
